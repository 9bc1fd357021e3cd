# @package _global_
# Your own trajectories: dataset.path=FILE. Settings on auto are chosen from the data.
# ${default:NAME} is what smdp.fit uses too; --cfg job --resolve shows the values.
defaults:
  - override /dataset: file
  - override /solver: learned
  - override /model: auto
  - override /surrogate: auto
  - override /optimizer: muon
  - override /evaluation: custom
  - _self_

model:
  update: ${default:UPDATE}
  sees_before: ${default:SEES_BEFORE}
windows:
  shifts: auto
objective:
  drift: auto
  balance: ${default:BALANCE}
  C:
    ode: ${default:C_FOR_ODE}
curriculum:
  steps: auto
  S_max: auto
  batch_size: auto
  lr: auto
  grow: ${default:GROW}
finish:
  curriculum:
    steps: auto

trainer:
  gradient_clip_val: ${default:GRADIENT_CLIP}
validation:
  cases: ${default:VALIDATION_CASES}
calibration:
  cases: ${default:VALIDATION_CASES}
  rounds: ${default:CALIBRATION_ROUNDS}
  rollout_cases: ${default:VALIDATION_CASES}
