defaults:
  - ism
  - _self_

_target_: smdp.method.losses.SlicedScoreMatching
