_target_: smdp.systems.heat.Heat
dt: 0.00625
diffusion: 0.1
diffusivity: 1.0
