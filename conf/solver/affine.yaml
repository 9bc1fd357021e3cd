_target_: smdp.systems.toy.AffineDrift
dt: 0.02
diffusion: 0.04
rate: 0.5
