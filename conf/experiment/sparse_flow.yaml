# @package _global_
defaults:
  - override /dataset: sparse_flow
  - override /solver: sparse_flow
  - override /observation: sparse_flow
  - override /model: unet
  - override /optimizer: muon
  - override /evaluation: flow
  - _self_

model:
  net: &net
    _target_: smdp.nets.unet.UNet
    widths: [32, 48, 64]
    patch: 4 # the fields are smooth
    periodic: [true, true]
  update: separate
  sees_before: true
  stride: 4
  bfloat16: false # the errors are near its rounding

windows:
  shifts: [[1, -1]]
  mirror: true

objective:
  C:
    ode: 1.0

fill:
  net: *net
  curriculum:
    steps: 100
    batch_size: 4

curriculum:
  steps: 300
  S_max: 2
  batch_size: 4
  lr: 2.0e-3

finish:
  pass_net: *net
  sampler_net: *net
  curriculum:
    steps: 400
    batch_size: 4

trainer:
  gradient_clip_val: 1.0

validation:
  metric: relative_l2
  count: 3
