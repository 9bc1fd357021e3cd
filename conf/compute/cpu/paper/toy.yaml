# @package _global_
model:
  normalize: true
windows:
  early_share: 0.3
optimizer:
  average: 0.998 # the balance of the two modes is sensitive to the noise of the last updates
trainer:
  gradient_clip_val: 1.0e-2
validation:
  count: 0
evaluation:
  cases: 32
  samples: 1
