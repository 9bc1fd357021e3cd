net: ??? # its in_channels and out_channels follow from the data
update: joint # or separate, score_only, direct, diffusion_prior
also_sees: [] # before, round_trip
stride: 1 # frames to one call of the net; null is the whole span
normalize: true # the net sees channels of zero mean and unit variance
output_scale: null # s = output_scale × net; null sizes it like the error of the physics
time_unit: null # the net sees t / time_unit; null is the end time
bfloat16: false # train the nets in bfloat16 where the hardware has it
