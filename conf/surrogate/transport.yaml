defaults:
  - /curriculum@curriculum: growing
  - _self_

net:
  _target_: smdp.nets.transport_fno.TransportFNO
  resolution: 16
  width: 40
  modes: 5
  layers: 3
  head: 48
simultaneous: false # true trains it together with the score net, in one stage
objective: # what differs from `objective` in this stage
  drift: 0
