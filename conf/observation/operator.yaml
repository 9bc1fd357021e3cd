# Any differentiable function of the state: see smdp.Operator.
_target_: smdp.problem.function.Operator
function: ??? # module.function
sigma: 0.05
interval: null
likelihood: null # module.function, for any other noise than Gaussian
