# @package _global_
defaults:
  - override /dataset: kolmogorov
  - override /solver: kolmogorov
  - override /observation: kolmogorov
  - override /model: unet
  - override /optimizer: muon
  - override /evaluation: flow
  - _self_

model:
  net: &net
    widths: [32, 48, 64, 96]
    periodic: [true, true]
    coordinates: false
    norm: true
  update: separate
  sees_before: true

windows:
  symmetry: true

objective:
  drift: 4
  root: true
  C:
    ode: 1.0

fill:
  net:
    <<: *net
    _target_: smdp.nets.unet.UNet
    widths: [24, 32, 48, 64]
  curriculum:
    steps: 3000
    batch_size: 2

curriculum:
  steps: 7000
  S_max: 5
  batch_size: 2
  lr: 2.0e-3 # at 3e-3, with a clip of 1, it can blow up
  grow: [0.0, 0.2]

finish:
  lead: 2
  passes: 3 # more are better still, and take over two seconds a case
  sampler_net:
    <<: *net
    _target_: smdp.nets.unet.UNet
    widths: [16, 24, 32]
    norm: false
  curriculum:
    steps: 1200
    batch_size: 2

trainer:
  gradient_clip_val: 0.2

validation:
  metric: relative_l2
  count: 6

calibration:
  noise: learned
  cases: 64

evaluation:
  cases: 32
