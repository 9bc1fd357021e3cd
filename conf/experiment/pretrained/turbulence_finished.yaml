# @package _global_
# The last stage of the shipped model: the posterior sampler, on new trajectories.
defaults:
  - /experiment/turbulence
  - _self_

dataset:
  seed: 2
  cases:
    train: 1500
    validation: 128

model:
  start_from: pretrained:turbulence

surrogate:
  curriculum:
    steps: 0

curriculum:
  steps: 0

validation:
  count: 1

calibration:
  cases: 128
