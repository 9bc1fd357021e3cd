# Readings between the cells and the frames: see smdp.Stations.
_target_: smdp.problem.stations.Stations
count: 16 # placed anew for each case; or null, with places
places: null # rows of coordinates
readings: 1
times: null # [first, last]; null is the end
channels: null
sigma: 0.05
likelihood: null # module.function, for any other noise than Gaussian
correlation_time: null # of a station's errors; null is independent ones
