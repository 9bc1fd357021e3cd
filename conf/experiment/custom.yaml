# @package _global_
# Your own trajectories: dataset.path=FILE. Settings on auto are chosen from the data.
defaults:
  - override /dataset: file
  - override /solver: learned
  - override /model: auto
  - override /surrogate: auto
  - override /optimizer: muon
  - override /evaluation: custom
  - _self_

model:
  update: separate
  sees_before: true
windows:
  shifts: auto
objective:
  drift: auto
  balance: true
curriculum:
  steps: auto
  S_max: auto
  batch_size: auto
  lr: 1.0e-3
  grow: [0.1, 0.4]
trainer:
  gradient_clip_val: 1.0
validation:
  cases: 100
calibration:
  noise: fitted
  cases: 100
  rounds: 3
  rollout_cases: 100
