"""Modules whose tensors take their shapes from the data, or from a file."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn


class Stored(nn.Module):
    """Each attribute that a subclass annotates as a `Tensor` is a buffer, which is empty at first.

    Loading gives it the stored shape, so the tensors alone say what was fitted.
    """

    def __init__(self) -> None:
        super().__init__()
        for name, kind in inspect.get_annotations(type(self)).items():
            if kind is Tensor:
                self.register_buffer(name, torch.zeros(0))

    def _load_from_state_dict(self, tensors: Any, prefix: str, *args: Any) -> None:
        for name, present in list(self.named_buffers(recurse=False)):
            if prefix + name in tensors:
                stored = tensors[prefix + name]
                stored = stored.float() if stored.dtype == torch.float16 else stored
                setattr(self, name, torch.empty_like(stored, device=present.device))
        super()._load_from_state_dict(tensors, prefix, *args)
