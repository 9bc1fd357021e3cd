# Options of Lightning's Trainer. Add any other with +trainer.KEY=VALUE.
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
max_steps: -1 # a limit on each stage; curriculum.steps is the length of the schedule
max_time: null # DD:HH:MM:SS, for each stage
gradient_clip_val: null
log_every_n_steps: 50
enable_progress_bar: true
