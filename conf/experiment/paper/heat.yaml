# @package _global_
defaults:
  - override /dataset: heat
  - override /solver: heat
  - override /model: resnet
  - override /objective: bidirectional
  - override /curriculum: ${compute}/heat
  - override /optimizer: ${compute}
  - override /evaluation: heat
  - _self_

dataset:
  cases:
    test: 500
windows:
  time_jitter: 0.5
objective:
  gradient_checkpointing: true
validation:
  metric: reconstruction_mse
  keep_best: false
calibration:
  noise: plain
evaluation:
  methods: [ode, sde, physics_only, exact_mean, exact_samples]
  samples: 1
