"""A pollutant is released, carried by an unknown wind and spread by an unknown diffusivity."""

from smdp.systems.release.posterior import ReferencePosterior, reference_posterior
from smdp.systems.release.puffs import PuffStarts, concentration
from smdp.systems.release.solver import Release, step

__all__ = [
    "PuffStarts",
    "ReferencePosterior",
    "Release",
    "concentration",
    "reference_posterior",
    "step",
]
