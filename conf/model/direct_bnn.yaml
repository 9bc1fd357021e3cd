defaults:
  - base
  - _self_

net:
  _target_: smdp.nets.dropout_unet.DropoutUNet
  dropout: 0.25
  head_channels: 3 # as published: the head has three filters, of which one is read
update: direct
stride: null
