defaults:
  - base
  - _self_

methods: ${default:METHODS}
cases: auto # as null, but at most 200
metrics:
  relative_l2: { _target_: smdp.metrics.RelativeL2 }
  resimulation_mse: { _target_: smdp.metrics.MSE, simulated: true }
