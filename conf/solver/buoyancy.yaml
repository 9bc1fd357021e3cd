_target_: smdp.physics.buoyancy.Buoyancy
