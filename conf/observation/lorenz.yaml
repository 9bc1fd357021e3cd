# z alone, along the way.
defaults:
  - full
  - _self_

channels: [z]
interval: 4
sigma: 0.86
