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
  lr: ${default:SURROGATE_LR}
  grow: ${default:SURROGATE_GROW}
