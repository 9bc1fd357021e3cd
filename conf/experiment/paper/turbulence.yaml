# @package _global_
defaults:
  - override /dataset: turbulence
  - override /solver: learned
  - override /model: resnet
  - override /surrogate: paper
  - override /curriculum: ${compute}/turbulence
  - override /optimizer: ${compute}
  - override /evaluation: turbulence
  - _self_

dataset:
  starts:
    resolution: 256
  coarsen: 4
  cases:
    train: 1000
model:
  update: separate
objective:
  noise: 0.01 # the paper gives no value
  gradient_checkpointing: true
  C:
    ode: 1.0
validation:
  keep_best: false
calibration:
  noise: plain
