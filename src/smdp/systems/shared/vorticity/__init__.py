"""The pseudo-spectral solver that all the flows on a torus share."""

from smdp.systems.shared.vorticity.solver import DiagonallyForcedFlow, VorticityFlow

__all__ = ["DiagonallyForcedFlow", "VorticityFlow"]
