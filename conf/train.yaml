defaults:
  - _self_
  - dataset: heat
  - solver: heat
  - model: fourier_filter
  - surrogate: null
  - observation: full
  - objective: multi_step
  - curriculum: growing
  - optimizer: adam
  - inference: ode
  - evaluation: heat
  - trainer: default
  - logger: csv
  - experiment: heat
  - compute: paper
  - optional compute@_global_: ${compute}/${experiment} # what that changes in this experiment
  - optional budget: ${solver}
  - optional stages: ${objective}
  - optional observed: ${experiment}_${observation} # what an experiment changes for an observation

name: ${hydra:runtime.choices.experiment}
seed: 0 # of the weights and the training draws; dataset.seed is the data's
output_dir: ${hydra:runtime.output_dir}
resume: null # a run folder
compile: false # run each reverse step of training through torch.compile
correct: null # the correction: smc, rml, es_mda or false; null chooses by a trial
unknown: [] # the parameters to infer with the state, and sigma for the noise level

windows:
  early_share: 0.0 # the share of windows that are drawn log-uniformly in time
  mirror: false # mirror half of the windows, with the physics' own symmetry
  symmetry: false # turn each window by a random one of the physics' symmetries
  shifts: [] # generators of the periodic shifts that are a symmetry, such as [[1, -1]]
  time_jitter: 0.0 # simulate each batch anew on a random time grid

fill: # the analysis net, which makes a whole end state from a measurement, and its stage
  net: auto
  curriculum:
    steps: auto # curriculum.steps where that is a number, and else sized from the data
    batch_size: auto
    lr: ${default:SIDE_LR}

finish: # the last stage, which trains the outer iterations and the posterior sampler
  passes: ${default:PASSES} # 1 + the outer iterations that training unrolls; validation sets the default
  mirror: false # outer iterations average over the mirror image; they then need no training. auto: if possible
  share: 1.0 # with steps: auto, its length as a share of a given curriculum.steps
  lead: 0 # above 0, 4D-Var with this many reverse steps of spin-up, for at most `passes` passes
  pass_net: auto
  sampler_net: auto
  curriculum:
    steps: null # 0 is no such stage; null is auto from measurements, and else 0
    batch_size: auto
    lr: ${default:SIDE_LR}

validation: # by whole rollouts, with the method that `inference` names
  metric: mse # one of evaluation.metrics
  cases: 32
  count: 10 # times in a stage
  keep_best: true # end on the best weights rather than the last

calibration: # of the sampler's noise, on the validation split
  noise: auto # learned, fitted, plain, dropout; or auto: whichever has the better joint score
  cases: 512
  local: false # gather the noise where the state is rough
  rounds: 0 # of rescaling the noise until the spread of whole rollouts matches their error
  rollout_cases: 32
  correct_cases: ${default:CORRECT_CASES} # on which the correction of samples is tried; 0 leaves it off
  runs: ${default:CALIBRATION_RUNS} # of the solver, at which that trial stops
  check_cases: ${default:CHECK_CASES} # on which the check is calibrated; 0 gives no p-values

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    template: |
      Train a model, evaluate it, and draw a report.

        python -m smdp.train experiment=NAME [output_dir=DIR] [seed=0] [resume=DIR] [logger=wandb]
            [observation=sensors|coarse|camera|stations] ['unknown=[NAME]']
        python -m smdp.train -m experiment=heat seed=0,1,2
        python -m smdp.train experiment=custom dataset.path=FILE [solver._target_=your.Class]

      NAME is toy, heat, lorenz, buoyancy, turbulence, sparse_flow, kolmogorov or release, sized
      for a CPU, or paper/NAME, the paper's recipe for a GPU, which compute=cpu shortens for one core.
      trainer.KEY=VALUE goes to Lightning's Trainer.
      Add --cfg job to see every setting.
