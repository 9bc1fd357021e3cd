"""Run physical systems backward, by score matching via differentiable physics."""

import importlib
from typing import TYPE_CHECKING, Any

from smdp.moved import moved_attribute

if TYPE_CHECKING:
    from smdp.data.readers import read as read
    from smdp.data.starts import Starts as Starts
    from smdp.errors import SmdpError as SmdpError
    from smdp.method.model import Model as Model
    from smdp.method.observation import Observation as Observation
    from smdp.method.physics import Physics as Physics
    from smdp.method.result import Inversion as Inversion
    from smdp.method.storage import load as load
    from smdp.training.curriculum import GrowWindow as GrowWindow
    from smdp.training.datamodule import WindowData as WindowData
    from smdp.training.fit import fit as fit
    from smdp.training.module import ReverseModule as ReverseModule

# Imported on first use, so that a command's --help does not wait for torch.
_HOMES = {
    "GrowWindow": "smdp.training.curriculum",
    "Inversion": "smdp.method.result",
    "Model": "smdp.method.model",
    "Observation": "smdp.method.observation",
    "Physics": "smdp.method.physics",
    "ReverseModule": "smdp.training.module",
    "SmdpError": "smdp.errors",
    "Starts": "smdp.data.starts",
    "WindowData": "smdp.training.datamodule",
    "fit": "smdp.training.fit",
    "load": "smdp.method.storage",
    "read": "smdp.data.readers",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        return moved_attribute(__name__, name)
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
