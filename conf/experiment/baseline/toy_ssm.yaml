# @package _global_
defaults:
  - toy_ism
  - override /objective: ssm
  - _self_
