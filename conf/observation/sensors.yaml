defaults:
  - full
  - _self_

sensors: 100
sigma: 0.05
