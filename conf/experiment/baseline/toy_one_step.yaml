# @package _global_
defaults:
  - /experiment/baseline/toy_multi_step
  - override /objective: one_step
  - _self_

curriculum:
  steps: 2400
  S_max: 2
