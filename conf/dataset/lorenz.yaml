starts:
  _target_: smdp.systems.lorenz.AttractorStarts
frames: 48
every: 4
batch: 2000
seed: 0
cases:
  train: 200000
  validation: 1000
  test: 200
