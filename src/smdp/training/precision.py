"""Running the nets in a short type. The states and the physics always keep the model's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from torch import nn

from smdp.nets.scaled import ScaledNet
from smdp.support.errors import SmdpError

_MIXED = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}


@cache
def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # torch has no public test for this, and emulated bfloat16 is slower than float32.
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def model_type(precision: str) -> torch.dtype:
    net_type(precision, False, torch.device("cpu"))
    return torch.float64 if precision == "64-true" else torch.get_default_dtype()


def net_type(precision: str, bfloat16: bool, device: torch.device) -> torch.dtype | None:
    """The type in which the nets train under a Trainer's `precision`. None is the model's own."""
    if precision in ("32-true", "64-true"):
        return torch.bfloat16 if bfloat16 and has_bfloat16(device) else None
    if precision not in _MIXED:
        raise SmdpError(
            f"precision={precision} would round the states and the solver too. Choose 32-true, "
            "64-true, or bf16-mixed, which runs the nets alone in bfloat16."
        )
    return _MIXED[precision]


@contextmanager
def net_precision(model: nn.Module, dtype: torch.dtype | None) -> Iterator[None]:
    nets = [module for module in model.modules() if isinstance(module, ScaledNet)]
    for net in nets:
        net.low_precision = dtype
    try:
        yield
    finally:
        for net in nets:
            net.low_precision = None
