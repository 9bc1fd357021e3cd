methods: [ode, sde, physics_only, truth]
samples: 8
cases: null
runs: ${default:EVALUATION_RUNS}
seed: 0
refine: 0
metrics: # channel 0 is the smoke
  smoke_mse: { _target_: smdp.metrics.MSE, channel: 0 }
  resimulation_mse: { _target_: smdp.metrics.MSE, channel: 0, simulated: true }
  lpips: { _target_: smdp.metrics.LPIPS, channel: 0, backbone: null }
  crps: { _target_: smdp.metrics.CRPS, channel: 0 }
  spread_over_skill: { _target_: smdp.metrics.SpreadOverSkill, channel: 0 }
  coverage_75: { _target_: smdp.metrics.Coverage, channel: 0, level: 0.75 }
  divergence: { _target_: smdp.systems.buoyancy.metrics.Divergence }
  smoke_in_obstacles: { _target_: smdp.systems.buoyancy.metrics.SmokeInObstacles }
