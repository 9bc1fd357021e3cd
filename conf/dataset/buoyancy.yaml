starts:
  _target_: smdp.systems.buoyancy.scenes.SmokeScenes
  source: hidden # or fixed, the paper's
  resolution: 64
  start_step: 35
physics: # the fast back end makes the scenes, whichever one trains
  _target_: smdp.systems.buoyancy.Buoyancy
start_time: ${.starts.start_step}
frames: 30
every: 5 # keep every fifth step; model.stride must be a multiple of it
batch: 8
seed: 0
cases:
  train: 2000
  validation: 64
  test: 64
