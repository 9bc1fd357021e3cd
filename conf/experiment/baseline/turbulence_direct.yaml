# @package _global_
# One call of the paper's FNO, from end state to initial state, trained as long as `turbulence`.
defaults:
  - override /dataset: turbulence
  - override /solver: turbulence
  - override /model: direct_fno
  - override /optimizer: muon
  - override /evaluation: turbulence
  - _self_

model:
  net:
    head: 32
windows:
  shifts: [[1, -1]]
  mirror: true
objective:
  C:
    ode: 1.0
curriculum:
  steps: 6000
  S_max: 2
  batch_size: 8
  lr: 5.0e-3
trainer:
  gradient_clip_val: 1.0
calibration:
  noise: plain
evaluation:
  methods: [ode]
