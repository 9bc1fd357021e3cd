# @package _global_
# All that is on auto is chosen as by smdp.fit.
defaults:
  - override /dataset: release
  - override /solver: release
  - override /observation: release
  - override /model: auto
  - override /optimizer: muon
  - override /evaluation: base
  - _self_

unknown: [kappa, u, v]

windows:
  shifts: [[1, 0], [0, 1]]

curriculum:
  steps: auto
  batch_size: auto
  S_max: 2
  lr: auto

trainer:
  gradient_clip_val: ${default:GRADIENT_CLIP}

validation:
  cases: ${default:VALIDATION_CASES}

evaluation:
  methods: [ode, sde, es_mda, mean_field]
  cases: 8
  samples: 16
