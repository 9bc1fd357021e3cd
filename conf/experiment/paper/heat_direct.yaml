# @package _global_
# The paper's supervised nets: model=direct_resnet, direct_fno, or direct_bnn with
# calibration.noise=dropout 'evaluation.methods=[sde]'.
defaults:
  - override /dataset: heat
  - override /solver: heat
  - override /model: direct_resnet
  - override /curriculum: ${compute}/heat_direct
  - override /optimizer: ${compute}
  - override /evaluation: heat
  - _self_

dataset:
  cases:
    test: 500
objective:
  C:
    ode: 1.0
validation:
  metric: reconstruction_mse
  keep_best: false
calibration:
  noise: plain
evaluation:
  methods: [ode, physics_only, exact_mean]
