# For the commands that write one named file: Hydra leaves no folder or log of its own.
defaults:
  - _self_

hydra:
  output_subdir: null
  run:
    dir: .
  job_logging:
    root:
      handlers: [console]
    handlers:
      file:
        delay: true
