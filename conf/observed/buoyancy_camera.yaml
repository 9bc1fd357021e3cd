# @package _global_
fill:
  net:
    _target_: smdp.nets.unet.UNet
    widths: [24, 48, 64, 80]
    norm: true
  curriculum:
    steps: 3000
    batch_size: 8

curriculum:
  steps: 3000
  grow: [0.4, 0.7]

finish:
  mirror: false
  curriculum:
    steps: 800
    batch_size: 8

validation:
  cases: 64

calibration:
  noise: auto
