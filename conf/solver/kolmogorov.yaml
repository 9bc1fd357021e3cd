_target_: smdp.systems.kolmogorov.Kolmogorov
