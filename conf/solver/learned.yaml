# Learned from the trajectories, with the net and the curriculum under `surrogate`.
_target_: smdp.method.surrogate.Surrogate
