defaults:
  - base
  - _self_

net:
  _target_: smdp.nets.resnet.ResNet
  circular: false
  time: false
update: direct
stride: null
