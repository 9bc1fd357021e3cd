# @package _global_
defaults:
  - override /dataset: buoyancy
  - override /solver: buoyancy
  - override /model: dil_resnet
  - override /curriculum: ${compute}/buoyancy
  - override /optimizer: ${compute}
  - override /evaluation: buoyancy
  - _self_

dataset:
  starts:
    source: fixed
  every: 1
  cases:
    train: 250
    validation: 5
    test: 5
model:
  update: separate
  context_channels: 1 # the net sees the fluid mask alone
objective:
  noise: 0.1 # σ√Δt with the paper's σ = 1 and Δt = 0.01
  gradient_checkpointing: true
  C:
    ode: 1.0
validation:
  metric: smoke_mse
  keep_best: false
calibration:
  noise: plain
