# @package _global_
# Training unrolls all 32 steps from each measurement.
curriculum:
  steps: 1200
  batch_size: 8

fill:
  curriculum:
    steps: 200

finish:
  passes: 1 # the system is linear, so the first pass leaves nothing to correct

validation:
  cases: 100
  count: 4

calibration:
  cases: 200
