# Weights & Biases, besides the CSV log.
name: wandb
project: smdp
entity: null
group: null # in a sweep, null is the sweep's folder
tags: []
mode: null # online, offline or disabled; null follows WANDB_MODE, and is offline without a login
id: null # null is a new id, or that of the run being resumed
