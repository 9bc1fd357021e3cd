# @package _global_
defaults:
  - override /dataset: turbulence
  - override /solver: learned
  - override /model: unet
  - override /surrogate: transport
  - override /optimizer: muon
  - override /evaluation: turbulence
  - _self_

model:
  net:
    periodic: [true, true]
  update: separate
  sees_before: true
windows:
  shifts: [[1, -1]]
  mirror: true
objective:
  drift: 10
surrogate:
  curriculum:
    steps: 1500
    S_max: 6
    batch_size: 2
    lr: 5.0e-3
curriculum:
  steps: 2000
  S_max: 6
  batch_size: 4
  lr: 2.0e-3
trainer:
  gradient_clip_val: 1.0
calibration:
  noise: fitted
  rounds: 3
