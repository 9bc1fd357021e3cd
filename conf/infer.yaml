defaults:
  - _self_
  - inference: ode
  - quiet

checkpoint: ???
input: ???
output: ???
samples: 1
seed: 0
steps: null # frames to go back; null is the span that the model was trained on
refine: 0 # steps of L-BFGS through the forward solver
passes: null # 1 + the outer iterations; null is the model's default
correct: null # fit the samples to the data: true, false, smc, rml or es_mda; null is the model's default
check: true # run each sample forward, and say whether the case is like those of validation
forecast: null # also write each sample's path, to this many frames past the end
sigma: null # the measurement's noise; null is that of training
parameters: {} # those that the file lacks, as in +parameters.nu=0.01, or +parameters.source=FILE
forcing: null # a file with the forcing by name (.nc, .zarr, .npz or .csv); null is the input
start: null # for a table with dates, the date of the initial state, as in start=2024-06-01T06:00
device: auto # cpu, cuda, cuda:N or mps; auto is CUDA where there is one
trajectory: false # store the whole reverse trajectory, and animate it
key: null # the array to read, where the file has several
axes: null
trust_code: false
overwrite: false

hydra:
  help:
    template: |
      Recover initial states from the end states or the readings in a file.

        python -m smdp.infer checkpoint=MODEL input=FILE output=FILE.npz
            [inference=sde inference.C=1 samples=16 seed=0] [steps=N] [refine=N] [trajectory=true]
            [passes=N] [correct=false] [forecast=N] [forcing=FILE] [sigma=S] [start=DATE]
            [device=cuda] [key=NAME] [axes=ncxy] [trust_code=true] [overwrite=true]

      MODEL is a run folder, a model file or pretrained:NAME. FILE holds a bare array, or arrays
      named state and context. NaN, an empty cell or a table x,y,value is a measurement.
      The output, .npz or .nc, holds samples, mean and std, with a picture beside it.
