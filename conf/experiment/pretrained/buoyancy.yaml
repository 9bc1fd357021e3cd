# @package _global_
# More scenes, a wider net, three reverse steps and a longer run.
defaults:
  - /experiment/baseline/buoyancy_separate
  - _self_

dataset:
  cases:
    train: 4000
model:
  net:
    widths: [32, 48, 96, 96]
  stride: 10
objective:
  drift: 3
curriculum:
  steps: 7000
  batch_size: 8
  lr: 2.0e-3
  grow: [0.2, 0.4]
validation:
  count: 10
