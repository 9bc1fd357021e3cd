_target_: smdp.method.losses.MultiStep
bidirectional: false
noise: 0.0 # g of the training noise, for a deterministic system
drift: 0 # reverse steps unrolled as a chain of windows, each from the model's own state
channel_weights: null
root: false # average each case's root-mean-square error
balance: false # weigh each channel by the inverse of its present error
resimulation: 0.0 # the weight of the misfit of the estimate, run forward by the solver
gradient_checkpointing: false
C: # validation chooses within a list
  ode: [1.0, 0.5] # the conditional mean, the probability flow
  sde: 1.0
