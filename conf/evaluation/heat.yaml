defaults:
  - base
  - _self_

methods: [ode, sde, euler_maruyama, physics_only, exact_mean, exact_samples]
metrics:
  reconstruction_mse: { _target_: smdp.metrics.MSE, simulated: true }
  spectral_error: { _target_: smdp.metrics.SpectralError, power: abs2 }
  spectral_error_real_part: { _target_: smdp.metrics.SpectralError, power: real }
