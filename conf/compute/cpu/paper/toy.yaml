# @package _global_
model:
  normalize: true
  output_scale: 0.1
windows:
  early_share: 0.5
trainer:
  gradient_clip_val: 1.0e-2
validation:
  count: 0
evaluation:
  cases: 32
