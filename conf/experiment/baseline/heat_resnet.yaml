# @package _global_
defaults:
  - heat_direct
  - _self_

model:
  net:
    circular: true
  bfloat16: true
curriculum:
  steps: 600
  lr: 1.0e-3
