"""The Navier-Stokes task of InverseBench (Zheng et al., 2025): chaotic Kolmogorov flow."""

from smdp.systems.kolmogorov.solver import Kolmogorov
from smdp.systems.kolmogorov.starts import KolmogorovStarts

__all__ = ["Kolmogorov", "KolmogorovStarts"]
