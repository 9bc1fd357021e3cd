# @package _global_
defaults:
  - override /dataset: buoyancy
  - override /solver: buoyancy
  - override /model: unet
  - override /optimizer: muon
  - override /evaluation: buoyancy

model:
  update: separate
  also_sees: [before]
  stride: 5
windows:
  mirror: true
objective:
  drift: 6
  channel_weights: [4, 1, 1]
curriculum:
  steps: 6000
  S_max: 4
  batch_size: 4
  lr: 3.0e-3
trainer:
  gradient_clip_val: 1.0
validation:
  metric: smoke_mse
  cases: 64
calibration:
  noise: fitted
  local: true
  rounds: 3
