"""Using a solver that somebody else wrote, without harm to it or to the states that it is given."""

import copy
import re
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from smdp.support.errors import SmdpError

Module = TypeVar("Module", bound=nn.Module)

# Torch tells that it was given two precisions only in the text of a RuntimeError.
_MIXED_TYPES = re.compile("double|mixed dtype", re.IGNORECASE)


def call_step(step: Callable[[Tensor, float], Tensor], x: Tensor, dt: float) -> Tensor:
    """`step(x, dt)`, for a step that may write into x, or that may take one precision only."""
    try:
        return step(x.clone(), dt)
    except RuntimeError as error:
        if not _MIXED_TYPES.search(str(error)):
            raise
        cause = f"{getattr(step, '__qualname__', 'The solver')} cannot take {x.dtype} ({error})."
    fix = "Give its tensors the type of the state, as in weight.to(x)."
    try:
        moved = step(x.float() if x.dtype == torch.float64 else x.double(), dt)
    except RuntimeError as error:
        raise SmdpError(f"{cause} {fix}") from error
    if x.dtype == torch.float64:
        warnings.warn(f"{cause} It runs in float32, and keeps 7 digits. {fix}", stacklevel=1)
    return moved.to(x.dtype)


def frozen_copy(solver: Module) -> Module:
    """A copy in evaluation mode whose tensors are constants. The original stays as it is."""
    shared: dict[int, Any] = {}
    with _DetachedCopies():
        for module in solver.modules():
            for name, value in vars(module).items():
                if name != "_modules" and not _can_copy(value):
                    shared[id(value)] = value
        return copy.deepcopy(solver, shared).eval().requires_grad_(False)


def _can_copy(value: Any) -> bool:
    """False for an open file, a lock or a Python module, which the copy then shares."""
    try:
        copy.deepcopy(value)
    except Exception:
        return False
    return True


class _DetachedCopies(TorchFunctionMode):
    """Copies a tensor that was computed from a Parameter, which `deepcopy` refuses, by value."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and args[0].requires_grad:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
