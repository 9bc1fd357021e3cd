starts:
  _target_: smdp.systems.release.PuffStarts
  resolution: 32
frames: 8 # after the initial state, so a trajectory holds 9 states
every: 1
batch: 100
seed: 0
periodic: true
cases:
  train: 20000
  validation: 500
  test: 100
