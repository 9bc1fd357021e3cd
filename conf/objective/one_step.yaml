defaults:
  - multi_step
  - _self_

_target_: smdp.method.losses.OneStep
