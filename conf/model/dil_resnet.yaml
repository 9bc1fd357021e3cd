defaults:
  - base
  - _self_

net:
  _target_: smdp.nets.dil_resnet.DilResNet
normalize: false
output_scale: 0.01 # the paper's Δt is 0.01 where the solver's is 1
time_unit: 100.0
