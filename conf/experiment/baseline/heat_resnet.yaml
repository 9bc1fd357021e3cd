# @package _global_
defaults:
  - /experiment/baseline/heat_direct
  - _self_

model:
  net:
    circular: true
  bfloat16: true
curriculum:
  steps: 450
  lr: 1.0e-3
