defaults:
  - /curriculum/growing@_here_
  - _self_

steps: 500
S_max: 2
batch_size: 4
lr: 1.0e-3
