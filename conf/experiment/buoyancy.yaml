# @package _global_
defaults:
  - override /dataset: buoyancy
  - override /solver: buoyancy
  - override /model: unet
  - override /optimizer: muon
  - override /evaluation: buoyancy

model:
  update: separate
  sees_before: true
  stride: 5
windows:
  mirror: true
optimizer:
  weight_decay: 0.05
objective:
  drift: 6
  channel_weights: [4, 1, 1]
  C:
    ode: 1.0
curriculum:
  steps: 4000
  S_max: 4
  batch_size: 4
  lr: 2.0e-3
trainer:
  gradient_clip_val: 1.0
validation:
  metric: smoke_mse
  cases: 64
calibration:
  noise: fitted
  local: true
  rounds: 3
