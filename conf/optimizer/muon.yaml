name: muon
weight_decay: 0.01
eps: 1.0e-12
average: 0.0 # the decay of a moving average of the weights; 0 turns it off
