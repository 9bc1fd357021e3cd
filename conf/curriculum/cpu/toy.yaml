defaults:
  - /curriculum/growing@_here_
  - _self_

steps: 6000
S_max: 10
batch_size: 1024
lr: 7.0e-3
grow: [0.1, 0.6]
decay: 0.95
