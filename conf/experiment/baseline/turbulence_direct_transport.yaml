# @package _global_
# One call of the transport FNO that `turbulence` uses, from end state to initial state.
defaults:
  - /experiment/baseline/turbulence_direct
  - _self_

model:
  net:
    _target_: smdp.nets.transport_fno.TransportFNO
    resolution: 16
    width: 40
    modes: 5
    layers: 3
    head: 48
  update: score_only # the net gives the change of the state
  normalize: false
  output_scale: 0.1 # the step spans ten units of time
curriculum:
  steps: 20000
