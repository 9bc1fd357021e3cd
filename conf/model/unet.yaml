defaults:
  - base
  - _self_

net:
  _target_: smdp.nets.unet.UNet
  widths: [32, 48, 64, 96]
  patch: 2
  periodic: [false, false]
  coordinates: true
  norm: false
bfloat16: true
