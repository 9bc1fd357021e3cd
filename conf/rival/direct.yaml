# @package _global_
# +rival=direct, a baseline: the experiment's own nets, data, measurements and losses, without the physics.
# One call of the net goes from the analysis to the initial state. Its steps are cheaper, so
# raise curriculum.steps until it trains as long.
model:
  update: direct
  stride: null
  start_from: null
  output_scale: null

curriculum:
  S_max: 2

finish:
  passes: 1
  mirror: false
  lead: 0
