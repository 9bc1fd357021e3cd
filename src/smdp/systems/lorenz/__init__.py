"""Lorenz-63 with noise. Measured through z alone, its start has a posterior with two modes."""

from smdp.systems.lorenz.filter import particle_filter
from smdp.systems.lorenz.metrics import FoldedEnergyScore, ModeImbalance
from smdp.systems.lorenz.solver import Lorenz
from smdp.systems.lorenz.starts import AttractorStarts

__all__ = ["AttractorStarts", "FoldedEnergyScore", "Lorenz", "ModeImbalance", "particle_filter"]
