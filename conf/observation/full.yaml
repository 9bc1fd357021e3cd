# The whole end state, without noise. The keys combine: see smdp.Observation.
# spacing, sensors and sigma also take {among: [...]} or {low: a, high: b}, drawn for each case.
channels: null # those measured, by index or name; null is all
spacing: 1 # every so-manieth point of each grid axis
sensors: null # that many random points
mask: null # a file with 1 at the fixed places that are measured
interval: null # also every so-manieth frame before the end
sigma: 0.0 # the noise, in the state's units: a number, or one for each channel
likelihood: null # module.function, for any other noise than Gaussian
