# @package _global_
# The toy_* recipes are short runs of `toy` that take equally long.
defaults:
  - /experiment/toy
  - _self_

curriculum:
  steps: 800
  batch_size: 256
validation:
  count: 0
evaluation:
  methods: [ode, sde]
  samples: 2
  metrics:
    Q:
      probe: [-0.1, 0.1, 1000]
calibration:
  noise: plain
