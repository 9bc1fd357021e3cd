# @package _global_
defaults:
  - /experiment/baseline/toy_ism
  - override /objective: ssm
  - _self_
