# @package _global_
# The paper's GRID. curriculum.S_max=2 is its 1-step loss.
defaults:
  - override /dataset: toy
  - override /solver: toy
  - override /model: grid
  - override /objective: bidirectional
  - override /evaluation: toy
  - _self_

curriculum:
  steps: 2000
  S_max: 10
  batch_size: 2048
  lr: 1.0e-2
  grow: [0.2, 0.5]
optimizer:
  eps: 1.0e-12
validation:
  metric: Q
  count: 0
evaluation:
  methods: [ode, sde]
  samples: 2
calibration:
  noise: plain
