defaults:
  - /curriculum/growing@_here_
  - _self_

steps: 1500
S_max: 6
batch_size: 2
lr: 5.0e-3
