"""The stochastic heat equation."""

from smdp.systems.heat.physics import Heat

__all__ = ["Heat"]
