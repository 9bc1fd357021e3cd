# @package _global_
# The default recipe, with a net that sees the state before the physics step alone.
defaults:
  - /experiment/buoyancy
  - _self_

model:
  update: joint
