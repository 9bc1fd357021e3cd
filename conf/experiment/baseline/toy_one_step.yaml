# @package _global_
defaults:
  - toy_multi_step
  - override /objective: one_step
  - _self_

curriculum:
  steps: 1400
  S_max: 2
