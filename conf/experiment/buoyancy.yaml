# @package _global_
defaults:
  - override /dataset: buoyancy
  - override /solver: buoyancy
  - override /model: unet
  - override /optimizer: muon
  - override /evaluation: buoyancy

model:
  net:
    widths: [24, 48, 64, 96]
    norm: true
  log_channels: [0] # the smoke's faint trail leads to its source
  project: true
  update: separate
  sees_before: true
  stride: 5
windows:
  mirror: true
optimizer:
  weight_decay: 0.05
objective:
  drift: 6
  root: true
  channel_weights: [4, 1, 1]
  C:
    ode: 1.0
curriculum:
  steps: 1700
  S_max: 4
  batch_size: 4
  lr: 2.5e-3
  grow: [0.05, 0.2] # a long window costs little here, and gains much
  decay: 0.9
finish:
  mirror: auto
  share: 0.22 # a short stage is enough for samples that look like smoke
  curriculum:
    steps: auto
    batch_size: 8
trainer:
  gradient_clip_val: 1.0
validation:
  metric: smoke_mse
  cases: 32
  count: 3
calibration:
  noise: auto
  local: true
  rounds: 1
