# @package _global_
# buoyancy_separate without the physics step.
defaults:
  - /experiment/baseline/buoyancy_separate
  - _self_

model:
  update: score_only
