defaults:
  - base
  - _self_

net:
  _target_: smdp.nets.grid.Grid
normalize: false
output_scale: 1.0
