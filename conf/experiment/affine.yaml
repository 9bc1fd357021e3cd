# @package _global_
# The affine SDE of the paper's appendix, whose score is known.
defaults:
  - toy
  - override /solver: affine
  - _self_
