defaults:
  - base
  - _self_

metrics:
  relative_l2: { _target_: smdp.metrics.RelativeL2 }
