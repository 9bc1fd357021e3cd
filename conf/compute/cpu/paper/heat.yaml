# @package _global_
model:
  net:
    circular: true
    zero_output: true
  output_scale: 30.0
  time_unit: 0.05
objective:
  gradient_checkpointing: false
trainer:
  gradient_clip_val: 1.0e-3
validation:
  count: 0
  cases: 4
evaluation:
  cases: 32
