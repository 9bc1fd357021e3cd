defaults:
  - /curriculum/growing@_here_
  - _self_

steps: 300
S_max: 6
batch_size: 1
lr: 1.0e-3
grow: [0.0, 0.5]
