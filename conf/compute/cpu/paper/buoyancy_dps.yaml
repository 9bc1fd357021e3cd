# @package _global_
dataset:
  cases:
    test: 16
model:
  net:
    width: 16
trainer:
  gradient_clip_val: 1.0
evaluation:
  dps:
    steps: 100
    step_size: 0.03
