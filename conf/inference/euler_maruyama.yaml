# The paper's sampler: white noise of size g√Δt.
method: sde
C: null
noise: plain
