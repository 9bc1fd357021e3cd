# @package _global_
# The default net without outer iterations, after 3,000 steps. The other variants and the shipped model build on it.
defaults:
  - /experiment/buoyancy
  - _self_

curriculum:
  steps: 3000
  grow: [0.4, 0.7]
finish:
  mirror: false
  share: 1.0
  curriculum:
    steps: null
    batch_size: auto
validation:
  cases: 64
  count: 5
calibration:
  noise: fitted
  rounds: 3
