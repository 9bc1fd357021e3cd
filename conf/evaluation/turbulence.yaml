defaults:
  - base
  - _self_

metrics:
  spectral_error: { _target_: smdp.metrics.SpectralError }
