# @package _global_
fill:
  net:
    _target_: smdp.nets.unet.UNet
    widths: [24, 48, 64, 80]
    norm: true
  curriculum:
    steps: 3000
    batch_size: 8

finish:
  curriculum:
    steps: 800
    batch_size: 8

calibration:
  noise: auto
