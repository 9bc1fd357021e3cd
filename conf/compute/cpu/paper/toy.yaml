# @package _global_
model:
  normalize: true
  output_scale: 0.3
windows:
  early_share: 0.3
trainer:
  gradient_clip_val: 1.0e-2
validation:
  count: 0
evaluation:
  cases: 32
  samples: 1
