defaults:
  - full
  - _self_

channels: [0]
sigma: 0.05
