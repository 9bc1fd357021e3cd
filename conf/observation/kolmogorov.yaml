# The benchmark's nine settings, in one model.
defaults:
  - full
  - _self_

spacing: { among: [2, 2, 2, 4, 8] } # the dense grid has the most detail to learn
sigma: { among: [0.0, 1.0, 2.0] }
