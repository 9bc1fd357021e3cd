# @package _global_
# The default net in one pass, after 3,000 steps. The other variants and the shipped model build on it.
defaults:
  - /experiment/buoyancy
  - _self_

curriculum:
  steps: 3000
  grow: [0.4, 0.7]
finish:
  mirror: false
validation:
  cases: 64
  count: 5
calibration:
  rounds: 3
