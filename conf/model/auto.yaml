defaults:
  - base
  - _self_

net: auto # sized from the data
bfloat16: auto
