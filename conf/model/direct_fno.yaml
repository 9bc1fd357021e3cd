defaults:
  - base
  - _self_

net:
  _target_: smdp.nets.fno.FNO
  time: false
update: direct
stride: null
