"""Forced turbulence on the unit torus."""

from smdp.systems.turbulence.physics import Turbulence

__all__ = ["Turbulence"]
