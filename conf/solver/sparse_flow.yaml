_target_: smdp.systems.sparse_flow.SparseFlow
