"""Run physical systems backward, by score matching via differentiable physics."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smdp.data.starts import Starts
    from smdp.errors import SmdpError
    from smdp.inference.model import Model
    from smdp.inference.result import Inversion
    from smdp.inference.storage import load
    from smdp.physics import Physics

__all__ = ["Inversion", "Model", "Physics", "SmdpError", "Starts", "load"]

# Imported on first use, so that a command's --help does not wait for torch.
_HOMES = {
    "Inversion": "smdp.inference.result",
    "Model": "smdp.inference.model",
    "Physics": "smdp.physics",
    "SmdpError": "smdp.errors",
    "Starts": "smdp.data.starts",
    "load": "smdp.inference.storage",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'smdp' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
