# @package _global_
# One call of the same U-Net, from end state to start state, trained for as long as `buoyancy`.
defaults:
  - /experiment/buoyancy
  - _self_

model:
  net:
    time: false
  update: direct
  stride: null
objective:
  drift: 0
  C:
    ode: 1.0
curriculum:
  steps: 12000
  S_max: 2
  batch_size: 16
calibration:
  noise: plain
evaluation:
  methods: [ode, physics_only]
