# @package _global_
# Diffusion posterior sampling, with a prior of the paper's size.
defaults:
  - override /dataset: buoyancy
  - override /solver: buoyancy
  - override /model: diffusion_prior
  - override /objective: denoising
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
curriculum:
  steps: 100000
  S_max: 2
  batch_size: 16
  lr: 1.0e-4
  warmup: 0.0
  decay: 1.0 # one cosine, where the paper restarts it halfway
validation:
  metric: smoke_mse
  count: 0
evaluation:
  methods: [dps, physics_only]
