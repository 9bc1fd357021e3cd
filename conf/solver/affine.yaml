_target_: smdp.physics.toy.AffineDrift
dt: 0.02
diffusion: 0.04
rate: 0.5
