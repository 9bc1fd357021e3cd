_target_: smdp.training.schedule.Epochs
S_max: 2
batch_size: 16
phases:
  - { S: 2, epochs: 80, lr: 1.0e-4, halve_every: 20 }
