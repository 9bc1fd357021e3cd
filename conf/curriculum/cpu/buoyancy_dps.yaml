defaults:
  - /curriculum/growing@_here_
  - _self_

steps: 800
S_max: 2
batch_size: 4
lr: 2.0e-3
