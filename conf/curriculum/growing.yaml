_target_: smdp.training.schedule.GrowingWindow
steps: 2000
S_max: 4
batch_size: 32
lr: 1.0e-3
grow: [0.4, 0.7] # the fractions of the run at which S first grows, and reaches S_max
warmup: 0.03 # the fraction of the run in which the learning rate rises
decay: 0.7 # and in which it falls to zero
