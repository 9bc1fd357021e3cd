# @package _global_
defaults:
  - ism
