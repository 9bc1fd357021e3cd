# @package _global_
# The second stage of the shipped model: more scenes, and a loss on the re-simulated end state.
defaults:
  - /experiment/pretrained/buoyancy
  - _self_

seed: 1
dataset:
  cases:
    train: 8000
model:
  start_from: pretrained:buoyancy # scripts/remake_pretrained.py puts the first stage here
objective:
  resimulation: 0.1 # at 0.5, the fit of the end state costs accuracy in the initial state
curriculum:
  steps: 5000
  lr: 1.2e-3
  grow: [0.0, 0.0]
