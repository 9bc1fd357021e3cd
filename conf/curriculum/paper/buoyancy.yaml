_target_: smdp.training.schedule.Epochs
S_max: 20
batch_size: 16
phases:
  - { S: 2, grow: 2, epochs: 30, lr: 1.0e-4 }
