# @package _global_
# buoyancy_separate, with a net that sees the state before the physics step alone.
defaults:
  - /experiment/baseline/buoyancy_separate
  - _self_

model:
  update: joint
