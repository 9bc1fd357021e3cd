# @package _global_
# This objective unrolls no window, so the last stage has nothing to build on.
finish:
  curriculum:
    steps: null
