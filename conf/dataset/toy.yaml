starts:
  _target_: smdp.systems.toy.starts.TwoPoints
  alternate: true
frames: 500
substeps: 2
batch: 500
seed: 0
cases:
  train: 2500
  validation: 500
  test: 500
