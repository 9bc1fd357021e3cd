# @package _global_
defaults:
  - override /dataset: heat
  - override /solver: heat
  - override /model: fourier_filter
  - override /evaluation: heat

curriculum:
  steps: 4000
  S_max: 4
  batch_size: 32
  lr: 2.0e-2
optimizer:
  eps: 1.0e-12
validation:
  metric: reconstruction_mse
  cases: 200
  keep_best: false
