# @package _global_
# A PhiFlow step costs hundreds of times ours, so rollouts use a few cases only, and no outer iteration.
finish:
  mirror: false
validation:
  cases: 2
calibration:
  cases: 2
  rounds: 0
evaluation:
  cases: 2
  samples: 2
