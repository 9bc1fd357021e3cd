# @package _global_
defaults:
  - override /dataset: lorenz
  - override /solver: lorenz
  - override /observation: lorenz
  - override /model: auto
  - override /optimizer: muon
  - override /evaluation: lorenz
  - _self_

model:
  update: separate
  sees_before: true
  stride: 12

objective:
  drift: 4
  C:
    ode: 1.0

fill:
  curriculum:
    steps: 300

curriculum:
  steps: 600
  S_max: 5
  batch_size: 256
  lr: 3.0e-3

finish:
  passes: 1 # an estimate between the modes is no state to run forward
  curriculum:
    steps: 6000
    batch_size: 256

trainer:
  gradient_clip_val: 1.0

validation:
  cases: 500
  count: 3

calibration:
  cases: 1000
