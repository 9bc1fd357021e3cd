# @package _global_
# The default recipe without the physics step.
defaults:
  - /experiment/buoyancy
  - _self_

model:
  update: score_only
