# The optimiser of the paper/* experiments under compute=cpu.
defaults:
  - muon
