# @package _global_
# The toy_* recipes are short runs of `toy` that take equally long.
defaults:
  - /experiment/toy
  - _self_

curriculum:
  steps: 900
  batch_size: 256
  S_max: 10
  grow: [0.1, 0.5]
validation:
  count: 0
  cases: 200
evaluation:
  methods: [ode, sde]
  samples: 2
  cases: 20
  metrics:
    Q:
      probe: [-0.1, 0.1, 1000]
calibration:
  noise: plain
