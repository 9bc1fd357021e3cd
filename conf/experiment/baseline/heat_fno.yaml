# @package _global_
defaults:
  - heat_direct
  - override /model: direct_fno
  - _self_

curriculum:
  steps: 1500
  lr: 5.0e-3
