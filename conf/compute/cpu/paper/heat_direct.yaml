# @package _global_
trainer:
  gradient_clip_val: 1.0
validation:
  count: 0
  cases: 4
evaluation:
  cases: 32
