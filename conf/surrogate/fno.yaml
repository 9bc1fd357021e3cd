defaults:
  - /curriculum@curriculum: growing
  - _self_

net:
  _target_: smdp.nets.fno.FNO
  width: 16
  modes: 12
  layers: 3
  head: 32
simultaneous: false # true trains it together with the score net, in one stage
