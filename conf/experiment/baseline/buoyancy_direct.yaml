# @package _global_
# One call of the U-Net of `pretrained/buoyancy`, from end state to start state, trained as long.
defaults:
  - /experiment/pretrained/buoyancy
  - _self_

model:
  net:
    time: false
  update: direct
  stride: null
objective:
  drift: 0
curriculum:
  steps: 17000
  S_max: 2
  batch_size: 12
calibration:
  noise: plain
evaluation:
  methods: [ode, physics_only]
