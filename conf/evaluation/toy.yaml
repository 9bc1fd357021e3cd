defaults:
  - base
  - _self_

metrics:
  Q: { _target_: smdp.systems.toy.metrics.PosteriorQ, probe: [-0.1, 0.1, 20000] }
  Q_1000_paths: { _target_: smdp.systems.toy.metrics.PosteriorQ, probe: [-0.1, 0.1, 1000] }
