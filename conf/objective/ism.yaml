_target_: smdp.training.objectives.ImplicitScoreMatching
C:
  ode: 0.5
  sde: 1.0
