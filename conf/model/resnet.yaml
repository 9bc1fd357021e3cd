defaults:
  - base
  - _self_

net:
  _target_: smdp.nets.resnet.ResNet
  circular: false # true wraps each convolution in place of padding by 16, at a quarter of the cost
normalize: false
output_scale: 1.0
time_unit: 1.0
