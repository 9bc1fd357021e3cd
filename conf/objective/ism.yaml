_target_: smdp.method.losses.ImplicitScoreMatching
C:
  ode: 0.5
  sde: 1.0
