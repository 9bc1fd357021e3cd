estimator: auto # reverse_steps, regression, or none for no net; or {_target_: your.Class}
sampler: auto # crps or flow_matching; or {_target_: your.Class}
net: ??? # its in_channels and out_channels follow from the data
update: joint # or separate, score_only, direct, diffusion_prior
sees_before: false # the net of a separate update also sees the state before the physics
context_channels: null # the net sees this many channels of the context; null is all
log_channels: [] # it also sees these channels of the state on a log-like scale
project: false # end on the nearest state that keeps the physics' constraints
stride: 1 # frames to one call of the net; null is the whole span
normalize: true # the net sees channels of zero mean and unit variance
output_scale: null # s = output_scale × net; null sizes it like the error of the physics
time_unit: null # the net sees t / time_unit; null is the end time
bfloat16: false # train the nets in bfloat16 where the hardware has it
start_from: null # fine-tune: a run folder, a model file or pretrained:NAME with the same net
