_target_: smdp.training.schedule.Epochs
S_max: 10
batch_size: 20
phases: # The paper does not say how S grows; here it does so within the first 100 epochs.
  - { S: 2, grow: 1, epochs: 10, lr: 1.0e-3 }
  - { S: "${...S_max}", epochs: 10, lr: 1.0e-3 }
  - { S: "${...S_max}", epochs: 400, lr: 5.0e-4, halve_every: 100 }
