_target_: smdp.systems.buoyancy.phiflow.PhiFlowBuoyancy
