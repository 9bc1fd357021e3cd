# @package _global_
# Each experiment keeps its own schedule. Those of paper/* need a GPU.
