defaults:
  - /curriculum@curriculum: growing
  - _self_

net: auto # sized from the data
simultaneous: false
curriculum:
  steps: auto
  S_max: auto
  batch_size: auto
  lr: 5.0e-3
  grow: [0.15, 0.6]
