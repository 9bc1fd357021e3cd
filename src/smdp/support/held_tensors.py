"""Running a user's function on a device where the tensors that it holds are not."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

_ASSIGNMENTS = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__"}


class HeldTensors:
    """Copies, on other devices, of the tensors that a function holds.

    No `to` reaches a tensor in a closure or a global. So while the function runs, an operation
    whose arguments are on different devices gets copies of those that are in the wrong place.
    The originals stay where they are. A copy is kept until torch writes into its original.
    """

    def __init__(self) -> None:
        self._copies = WeakIdKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return HeldTensors, ()

    def call(self, function: Callable[[Tensor], Any], x: Tensor) -> Any:
        """`function(x)`, on the device of x."""
        with _OnOneDevice(self, x.device):
            result = function(x)
        return result.to(x.device) if isinstance(result, Tensor) else result

    def on(self, tensor: Tensor, device: torch.device) -> Tensor:
        if tensor.device == device:
            return tensor
        # The first may depend on x, and torch does not count the writes into the second.
        if tensor.grad_fn is not None or tensor.is_inference():
            return _moved(tensor, device)
        key = (device, tensor._version, tensor.dtype)
        known, copy = self._copies.get(tensor, (None, None))
        if known != key:
            with torch.inference_mode(False):  # A later call may need the copy for a gradient.
                copy = _moved(tensor.detach(), device)
            self._copies[tensor] = (key, copy)
        return copy


class _OnOneDevice(TorchFunctionMode):
    def __init__(self, held: HeldTensors, device: torch.device) -> None:
        super().__init__()
        self.held = held
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if len({x.device for x in tensors}) < 2:
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        if name in _ASSIGNMENTS or (name.endswith("_") and not name.endswith("__")):
            # A write into a copy would be lost, so the values go to their target.
            target = tensors[0].device
        else:
            target = self.device
        args, kwargs = tree_map_only(Tensor, lambda x: self.held.on(x, target), (args, kwargs))
        return func(*args, **kwargs)


def _moved(tensor: Tensor, device: torch.device) -> Tensor:
    try:
        return tensor.to(device)
    except TypeError:  # Apple's MPS has no float64.
        return tensor.to(device, torch.complex64 if tensor.is_complex() else torch.float32)
