# @package _global_
dataset:
  starts:
    resolution: 128
  coarsen: 2
  cases:
    train: 200
model:
  net:
    circular: true
    zero_output: true
  normalize: true
  output_scale: null
  time_unit: null
objective:
  gradient_checkpointing: false
trainer:
  gradient_clip_val: 1.0e-2
validation:
  count: 0
  cases: 4
evaluation:
  samples: 1
