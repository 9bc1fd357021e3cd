# @package _global_
defaults:
  - toy_multi_step
  - override /objective: ism
  - _self_

model:
  output_scale: 0.01
curriculum:
  steps: 1100
  S_max: 2
