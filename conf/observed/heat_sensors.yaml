# @package _global_
# A batch holds all 32 steps of each trajectory.
curriculum:
  steps: 1000
  S_max: 2 # at this learning rate, longer windows can blow up
  batch_size: 8

fill:
  curriculum:
    steps: 200

finish:
  passes: 1 # the system is linear, so an outer iteration has nothing to correct
  curriculum:
    steps: 250

objective:
  C:
    ode: 1.0

validation:
  metric: mse
  cases: 100
  count: 4
  keep_best: true

calibration:
  cases: 200
