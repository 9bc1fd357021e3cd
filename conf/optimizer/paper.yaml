# The optimiser of the paper/* experiments.
defaults:
  - adam
