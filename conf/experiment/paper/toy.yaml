# @package _global_
defaults:
  - override /dataset: toy
  - override /solver: toy
  - override /model: mlp
  - override /objective: bidirectional
  - override /curriculum: ${compute}/toy
  - override /optimizer: ${compute}
  - override /evaluation: toy
  - _self_

dataset:
  starts:
    alternate: false
model:
  output_scale: 1.0
validation:
  metric: Q
  cases: 500
  keep_best: false
calibration:
  noise: plain
