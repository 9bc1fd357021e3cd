# @package _global_
# The last stage of the shipped model: the outer iteration and the posterior sampler, on new scenes.
defaults:
  - /experiment/pretrained/buoyancy
  - _self_

dataset:
  seed: 2
  cases:
    train: 8000
    validation: 128

model:
  start_from: pretrained:buoyancy

curriculum:
  steps: 0

objective:
  resimulation: 0.15

finish:
  mirror: true
  pass_net: &net
    _target_: smdp.nets.unet.UNet
    widths: [24, 32, 48, 64]
    norm: true
  sampler_net: *net
  curriculum:
    steps: 3000
    batch_size: 8

validation:
  cases: 128
  count: 3

calibration:
  noise: auto
  cases: 128
  rounds: 2
