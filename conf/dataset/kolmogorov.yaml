starts:
  _target_: smdp.systems.kolmogorov.KolmogorovStarts
  resolution: 128
frames: 4
batch: 16
seed: 0
cases:
  train: 6000
  validation: 64
  test: 112
