defaults:
  - base
  - _self_

net:
  _target_: smdp.nets.fourier_filter.FourierFilter
  resolution: 32
  knots: 33
normalize: false
output_scale: 160.0 # 1 / Δt, so that a filter of order one can cancel a mode in one step
