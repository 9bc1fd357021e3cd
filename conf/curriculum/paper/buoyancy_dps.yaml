defaults:
  - /curriculum/growing@_here_
  - _self_

steps: 100000
S_max: 2
batch_size: 16
lr: 1.0e-4
warmup: 0.0
decay: 1.0 # one cosine, where the paper restarts it halfway
