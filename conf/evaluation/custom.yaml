defaults:
  - base
  - _self_

methods: [ode, sde, physics_only, linear, copy]
cases: 200
metrics:
  relative_l2: { _target_: smdp.metrics.RelativeL2 }
  resimulation_mse: { _target_: smdp.metrics.MSE, simulated: true }
