methods: [ode, sde, physics_only]
samples: 8
cases: null # at most this many test cases
runs: ${default:EVALUATION_RUNS} # of the solver for the corrected methods, unless cases is a number
seed: 0
refine: 0
metrics:
  mse: { _target_: smdp.metrics.MSE }
  crps: { _target_: smdp.metrics.CRPS }
  spread_over_skill: { _target_: smdp.metrics.SpreadOverSkill }
  coverage_75: { _target_: smdp.metrics.Coverage, level: 0.75 }
