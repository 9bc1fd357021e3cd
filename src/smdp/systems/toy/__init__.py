"""The paper's scalar SDEs."""

from smdp.systems.toy.physics import AffineDrift, QuadraticDrift

__all__ = ["AffineDrift", "QuadraticDrift"]
