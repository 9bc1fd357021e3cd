_target_: smdp.physics.buoyancy.phiflow.PhiFlowBuoyancy
