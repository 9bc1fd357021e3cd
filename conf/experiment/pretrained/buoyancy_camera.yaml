# @package _global_
# From the smoke alone. The reverse steps begin as those of the shipped whole-state model.
defaults:
  - /experiment/pretrained/buoyancy
  - override /observation: camera
  - _self_

dataset:
  seed: 2
  cases:
    train: 8000
    validation: 128

model:
  start_from: pretrained:buoyancy

fill:
  net:
    _target_: smdp.nets.unet.UNet
    widths: [24, 48, 64, 80]
    norm: true
  curriculum:
    steps: 7000
    batch_size: 8

curriculum:
  steps: 1100
  lr: 1.0e-3
  grow: [0.0, 0.0]

finish:
  curriculum:
    steps: 1000
    batch_size: 8

validation:
  count: 4

calibration:
  noise: auto
  cases: 128
