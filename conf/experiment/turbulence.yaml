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
    widths: [24, 32, 48, 64]
    periodic: [true, true]
  update: separate
  sees_before: true
windows:
  shifts: [[1, -1]]
  mirror: true
objective:
  drift: 10
  C:
    ode: 1.0
surrogate:
  curriculum:
    steps: 4000
    S_max: 8
    batch_size: 4
    lr: 6.0e-3
curriculum:
  steps: 700
  S_max: 6
  batch_size: 2
  lr: 1.5e-3
finish:
  curriculum:
    steps: 1600
    batch_size: 4

trainer:
  gradient_clip_val: 1.0
calibration:
  rounds: 3
