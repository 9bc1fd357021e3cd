_target_: smdp.systems.buoyancy.Buoyancy
