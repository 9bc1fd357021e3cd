starts:
  _target_: smdp.systems.shared.gaussian_fields.PowerLawField
  resolution: 32
  exponent: 4
frames: 32
every: 1
batch: 50
seed: 0
cases:
  train: 2500
  validation: 500
  test: 100
