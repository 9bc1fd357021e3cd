defaults:
  - train
  - quiet
  - _self_

output: ???
split: train # or validation, or test
device: auto # cpu, cuda, cuda:N or mps; auto is CUDA where there is one
overwrite: false

hydra:
  help:
    template: |
      Write an experiment's trajectories to an HDF5 file.

        python -m smdp.generate experiment=NAME output=FILE.h5 [split=train] [overwrite=true]
            [dataset.cases.train=N] [dataset.seed=0]

      The file holds states (cases, time, channels, *grid), times and, where there are any,
      context, parameters and coordinates.
