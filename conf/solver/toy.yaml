_target_: smdp.systems.toy.QuadraticDrift
dt: 0.02
diffusion: 0.03
rate: 7.0
