starts:
  _target_: smdp.systems.sparse_flow.SparseFlowStarts
  resolution: 128
frames: 4
batch: 16
seed: 0
cases:
  train: 2000
  validation: 64
  test: 112
