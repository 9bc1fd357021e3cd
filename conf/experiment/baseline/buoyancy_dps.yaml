# @package _global_
# Diffusion posterior sampling, with the default U-Net as a small prior.
defaults:
  - override /dataset: buoyancy
  - override /solver: buoyancy
  - override /model: unet
  - override /objective: denoising
  - override /optimizer: muon
  - override /evaluation: buoyancy
  - _self_

model:
  net:
    norm: true
  project: true
  update: diffusion_prior
  stride: null
windows:
  mirror: true
curriculum:
  steps: 2500
  S_max: 2
  batch_size: 12
  lr: 2.0e-3
trainer:
  gradient_clip_val: 1.0
validation:
  metric: smoke_mse
  count: 0
evaluation:
  methods: [dps, physics_only]
  cases: 8
  dps:
    steps: 100
    step_size: 0.03
