# @package _global_
# The paper's Bayesian net: dropout stays on when it samples.
defaults:
  - /experiment/baseline/heat_direct
  - override /model: direct_bnn
  - _self_

model:
  bfloat16: true
curriculum:
  steps: 650
  lr: 1.0e-3
calibration:
  noise: dropout
evaluation:
  methods: [ode, sde, physics_only, exact_mean]
