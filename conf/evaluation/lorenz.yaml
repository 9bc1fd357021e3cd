defaults:
  - base
  - _self_

methods: [sde, exact_samples] # the mean of two modes is no state at all
samples: 64
metrics:
  folded_energy_score: { _target_: smdp.systems.lorenz.FoldedEnergyScore }
  mode_imbalance: { _target_: smdp.systems.lorenz.ModeImbalance }
