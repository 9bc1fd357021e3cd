name: adam
weight_decay: 0.0
eps: 1.0e-8
average: 0.0 # the decay of a moving average of the weights; 0 turns it off
