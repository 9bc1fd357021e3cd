"""Physical systems. A new one is a subclass of `Physics`."""

from smdp.physics.base import Physics

__all__ = ["Physics"]
