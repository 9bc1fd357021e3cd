_target_: smdp.systems.release.Release
dt: 0.125
