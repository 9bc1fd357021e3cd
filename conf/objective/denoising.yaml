_target_: smdp.evaluation.baselines.dps.Denoising
C: # a diffusion prior has no reverse step, so these go unused
  ode: 1.0
  sde: 1.0
