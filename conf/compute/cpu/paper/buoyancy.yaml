# @package _global_
dataset:
  cases:
    test: 16
model:
  net:
    zero_output: true
  normalize: true
  output_scale: 0.1
objective:
  gradient_checkpointing: false
trainer:
  gradient_clip_val: 1.0e-2
validation:
  count: 0
  cases: 2
evaluation:
  samples: 1
