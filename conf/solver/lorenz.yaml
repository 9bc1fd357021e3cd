_target_: smdp.systems.lorenz.Lorenz
