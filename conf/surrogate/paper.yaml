defaults:
  - /curriculum@curriculum: ${compute}/turbulence_surrogate
  - _self_

net:
  _target_: smdp.nets.fno.FNO
  width: 20
  modes: 12
  layers: 4
  head: 128
simultaneous: false
