# @package _global_
# One call of the shipped U-Net, from end state to initial state, trained as long as its two stages.
defaults:
  - /experiment/pretrained/buoyancy
  - _self_

dataset:
  cases:
    train: 8000
model:
  net:
    time: false
  update: direct
  stride: null
objective:
  drift: 0
curriculum:
  steps: 40000
  S_max: 2
  batch_size: 12
calibration:
  noise: plain
evaluation:
  methods: [ode, physics_only]
