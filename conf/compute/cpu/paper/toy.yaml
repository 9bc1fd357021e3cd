# @package _global_
model:
  normalize: true
  output_scale: 0.6
windows:
  early_share: 0.12 # with more, the ODE escapes from the tails at late times
optimizer:
  average: 0.998 # the balance of the two modes is sensitive to the noise of the last updates
trainer:
  gradient_clip_val: 1.0e-2
validation:
  count: 0
evaluation:
  cases: 32
  samples: 1
