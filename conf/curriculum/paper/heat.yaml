_target_: smdp.training.schedule.Epochs
S_max: 32
batch_size: 16
phases:
  - { S: 6, grow: 2, epochs: 2, lr: 1.0e-4 }
  - { S: "${...S_max}", epochs: 80, lr: 1.0e-4, halve_every: 20 }
