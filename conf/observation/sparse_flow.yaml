# The benchmark's 500 points, without noise.
defaults:
  - full
  - _self_

sensors: 500
