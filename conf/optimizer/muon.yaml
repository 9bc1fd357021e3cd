name: muon
weight_decay: ${default:WEIGHT_DECAY}
eps: ${default:EPS}
average: 0.0 # the decay of a moving average of the weights; 0 turns it off
