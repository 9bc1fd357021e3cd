_target_: smdp.training.schedule.Epochs
S_max: 2
batch_size: 256
phases:
  - { S: 2, epochs: 250, lr: 1.0e-3, thinning: 5 }
  - { S: 2, epochs: 250, lr: 1.0e-4 }
  - { S: 2, epochs: 750, lr: 1.0e-5 }
