# The true equations. Run backward they diverge, so the experiments learn the physics instead.
_target_: smdp.systems.turbulence.Turbulence
viscosity: 1.0e-5
