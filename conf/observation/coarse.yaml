defaults:
  - full
  - _self_

spacing: 4
sigma: 0.05
