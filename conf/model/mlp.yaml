defaults:
  - base
  - _self_

net:
  _target_: smdp.nets.mlp.MLP
  widths: [30, 30, 25, 20, 10]
  log_time: true
  resolution: null
  odd: false
normalize: false
time_unit: 1.0
