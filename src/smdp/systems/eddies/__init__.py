"""Decaying eddies on a small torus: a nonlinear flow whose prior is exactly Gaussian."""

from smdp.systems.eddies.solver import Eddies
from smdp.systems.eddies.starts import EddyStarts

__all__ = ["Eddies", "EddyStarts"]
