defaults:
  - /curriculum@curriculum: growing
  - _self_

net: auto # sized from the data
simultaneous: false
objective: # what differs from `objective` in this stage
  drift: 0 # an untrained net that is unrolled far learns to blur
curriculum:
  steps: auto
  S_max: auto
  batch_size: auto
  lr: 5.0e-3
  grow: [0.25, 0.8]
