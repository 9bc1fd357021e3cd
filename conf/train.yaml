defaults:
  - _self_
  - dataset: heat
  - solver: heat
  - model: fourier_filter
  - surrogate: null
  - objective: multi_step
  - curriculum: growing
  - optimizer: adam
  - inference: ode
  - evaluation: heat
  - trainer: default
  - logger: csv
  - experiment: heat
  - optional budget: ${solver}

name: ${hydra:runtime.choices.experiment}
seed: 0 # of the weights and the training draws; dataset.seed is the data's
output_dir: ${hydra:runtime.output_dir}
resume: null # a run folder

windows:
  early_share: 0.0 # the share of windows that are drawn log-uniformly in time
  mirror: false # mirror half of the windows, with the physics' own symmetry
  shifts: [] # generators of the periodic shifts that are a symmetry, such as [[1, -1]]
  time_jitter: 0.0 # simulate each batch anew on a random time grid

validation: # by whole rollouts, with the method that `inference` names
  metric: mse # one of evaluation.metrics
  cases: 32
  count: 10 # times in a stage
  keep_best: true # end on the best weights rather than the last

calibration: # of the sampler's noise, on the validation split
  noise: auto # fitted, plain, dropout; or auto: fitted or plain, whichever has the lower CRPS
  cases: 512
  local: false # gather the noise where the state is rough
  rounds: 0 # of rescaling the noise until the spread of whole rollouts matches their error
  rollout_cases: 32

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    template: |
      Train a model, evaluate it, and draw a report.

        python -m smdp.train experiment=NAME [output_dir=DIR] [seed=0] [resume=DIR] [logger=wandb]
        python -m smdp.train -m experiment=heat seed=0,1,2
        python -m smdp.train experiment=custom dataset.path=FILE [solver._target_=your.Class]

      NAME is toy, heat, buoyancy or turbulence, which take minutes on a CPU, or paper/NAME,
      the paper's recipe for a GPU. trainer.KEY=VALUE goes to Lightning's Trainer.
      Add --cfg job to see every setting.
