"""Running the nets in bfloat16 where the hardware has it. Physics always stays in float32."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from torch import nn

from smdp.nets.scaled import ScaledNet


@cache
def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # torch has no public test for this, and emulated bfloat16 is slower than float32.
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


@contextmanager
def net_precision(model: nn.Module, bfloat16: bool) -> Iterator[None]:
    nets = [module for module in model.modules() if isinstance(module, ScaledNet)]
    before = [net.low_precision for net in nets]
    for net in nets:
        net.low_precision = bfloat16 and has_bfloat16(net.mean.device)
    try:
        yield
    finally:
        for net, setting in zip(nets, before, strict=True):
            net.low_precision = setting
