# @package _global_
# The toy_* recipes are short runs of `toy` that take equally long.
defaults:
  - /experiment/toy
  - _self_

curriculum:
  steps: 1400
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
