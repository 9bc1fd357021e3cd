# @package _global_
# The surrogate and the score net of `turbulence`, trained together for as long.
defaults:
  - /experiment/turbulence
  - _self_

surrogate:
  simultaneous: true
  curriculum:
    steps: 2500
