checkpoint: ???
output_dir: ${hydra:runtime.output_dir}
trust_code: false
device: auto # cpu, cuda, cuda:N or mps; auto is CUDA where there is one
rivals: {} # baselines: other models to score on the same cases: +rivals.NAME=MODEL

# null keeps what the model was first evaluated with.
methods: null
samples: null
cases: null # at most this many test cases
runs: null # of the solver for the corrected methods, unless cases is a number
seed: null # of the samples
refine: null
passes: null # 1 + the outer iterations
correct: null
standard_errors: null # true adds METRIC_se
timing: null # false leaves out seconds_per_case, the one score that does not repeat

# Changes to the recipe that the model stores, such as +solver.diffusivity=1.2 or +dataset.seed=1.
dataset: {}
solver: {}
observation: {}
inference: {}
evaluation: {}

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    template: |
      Score a model on its test cases, and write metrics.json and report.png.

        python -m smdp.evaluate checkpoint=MODEL [output_dir=DIR] ['methods=[ode,sde,physics_only]']
            [samples=8] [cases=N] [runs=N] [refine=N] [+rivals.NAME=MODEL] [+dataset.seed=1]

      MODEL is a run folder, a model file or pretrained:NAME. The other methods are euler_maruyama,
      rml, smc, es_mda, lbfgs, dps, langevin, langevin_denoised, exact_mean, exact_samples, linear,
      copy, mean_field and truth. copy is persistence, mean_field is climatology, and rivals are
      baseline models. MODULE.FUNCTION is a function (problem, samples, rng) of your own.
