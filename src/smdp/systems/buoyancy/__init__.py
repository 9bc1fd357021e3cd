"""Hot smoke that rises past obstacles. The PhiFlow back end is in the module `phiflow`."""

from smdp.systems.buoyancy.base import BOX_SIZE
from smdp.systems.buoyancy.solver import Buoyancy

__all__ = ["BOX_SIZE", "Buoyancy"]
