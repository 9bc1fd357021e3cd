# @package _global_
# Diffusion posterior sampling, with a prior of the paper's size.
defaults:
  - override /dataset: buoyancy
  - override /solver: buoyancy
  - override /model: diffusion_prior
  - override /objective: denoising
  - override /curriculum: ${compute}/buoyancy_dps
  - override /optimizer: ${compute}
  - override /evaluation: buoyancy
  - _self_

dataset:
  starts:
    source: fixed
  cases:
    train: 250
    validation: 5
    test: 5
model:
  context_channels: 1
validation:
  metric: smoke_mse
  count: 0
evaluation:
  methods: [dps, physics_only]
