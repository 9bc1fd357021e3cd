# @package _global_
defaults:
  - override /dataset: toy
  - override /solver: toy
  - override /model: mlp
  - override /optimizer: muon
  - override /evaluation: toy

model:
  net:
    widths: [48, 48, 48]
    resolution: 0.05
    odd: true
  output_scale: 0.1
windows:
  early_share: 0.5
curriculum:
  steps: 3000
  S_max: 6
  batch_size: 512
  lr: 5.0e-3
validation:
  metric: Q
  cases: 500
  keep_best: false
