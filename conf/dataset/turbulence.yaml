starts:
  _target_: smdp.systems.shared.gaussian_fields.MaternField
  resolution: 128
physics:
  _target_: smdp.systems.turbulence.Turbulence
  viscosity: 1.0e-5
coarsen: 2 # keep every second point
frames: 10
batch: 8
seed: 0
cases:
  train: 600
  validation: 32
  test: 32
