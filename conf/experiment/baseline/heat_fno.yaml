# @package _global_
defaults:
  - /experiment/baseline/heat_direct
  - override /model: direct_fno
  - _self_

curriculum:
  steps: 2000
  lr: 5.0e-3
