_target_: smdp.training.schedule.Epochs
S_max: 10
batch_size: 6
phases: # The paper does not say how S grows; here it does so within the first 50 epochs.
  - { S: 2, grow: 1, epochs: 5, lr: 1.0e-4 }
  - { S: "${...S_max}", epochs: 5, lr: 1.0e-4 }
  - { S: "${...S_max}", epochs: 200, lr: 5.0e-5, halve_every: 50 }
