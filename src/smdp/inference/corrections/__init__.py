"""Corrections: from samples to samples that fit the measurement through the solver.

smc.py, rml.py, es_mda.py     sound under the fitted prior
variational.py, kalman.py     heuristics about the net's samples, for priors far from Gaussian
importance.py                 what earlier formats stored for a few unknowns
trial.py                      which of them a model uses
refinement.py                 a plain fit by L-BFGS, which keeps no spread
"""
