defaults:
  - ism
  - _self_

_target_: smdp.training.objectives.SlicedScoreMatching
