# @package _global_
defaults:
  - override /dataset: toy
  - override /solver: toy
  - override /model: mlp
  - override /evaluation: toy

model:
  net:
    odd: true
  output_scale: 0.1
windows:
  early_share: 0.5
curriculum:
  steps: 10000
  S_max: 6
  batch_size: 256
  lr: 5.0e-3
optimizer:
  eps: 1.0e-12
validation:
  metric: Q
  cases: 500
  keep_best: false
