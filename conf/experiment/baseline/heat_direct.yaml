# @package _global_
# What the supervised nets share: one call, from end state to initial state.
defaults:
  - override /dataset: heat
  - override /solver: heat
  - override /model: direct_resnet
  - override /evaluation: heat
  - _self_

objective:
  C:
    ode: 1.0
curriculum:
  S_max: 2
  batch_size: 8
trainer:
  gradient_clip_val: 1.0
validation:
  metric: reconstruction_mse
  count: 3
calibration:
  noise: plain
evaluation:
  methods: [ode, physics_only, exact_mean]
