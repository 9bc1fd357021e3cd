"""Hot smoke that rises past obstacles. The PhiFlow back end is in the module `phiflow`."""

from smdp.physics.buoyancy.base import BOX_SIZE
from smdp.physics.buoyancy.solver import Buoyancy

__all__ = ["BOX_SIZE", "Buoyancy"]
