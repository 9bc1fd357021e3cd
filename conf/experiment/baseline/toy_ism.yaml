# @package _global_
defaults:
  - /experiment/baseline/toy_multi_step
  - override /objective: ism
  - _self_

model:
  output_scale: 0.01
curriculum:
  steps: 1600
  S_max: 2
