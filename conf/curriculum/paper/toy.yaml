_target_: smdp.training.schedule.Epochs
S_max: 10
batch_size: 512
phases:
  - { S: 2, epochs: 1000, lr: 1.0e-3, thinning: 5 }
  - { S: 2, grow: 1, epochs: 1000, lr: 1.0e-4 }
