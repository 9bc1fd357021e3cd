"""Choosing where to compute, and how precisely."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from smdp.support.errors import SmdpError

Device = str | torch.device | None


def chosen_device(device: Device) -> torch.device:
    """`device`, if this machine has it. None and "auto" are CUDA where there is one."""
    if device is None or device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise SmdpError(
            f"device={device} is not available: {cause}. Choose cpu, cuda, cuda:N or mps."
        ) from error


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend autocast, and the TF32 and bfloat16 forms of float32 products and convolutions.

    cuDNN convolves in TF32 by default, which keeps three digits.
    """
    backends: Any = torch.backends
    with ExitStack() as restore:
        if torch.amp.is_autocast_available(device.type):
            restore.enter_context(torch.autocast(device.type, enabled=False))
        if hasattr(backends, "fp32_precision"):
            for kind in (backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv):
                if kind.fp32_precision not in ("none", "ieee"):
                    restore.callback(setattr, kind, "fp32_precision", kind.fp32_precision)
                    kind.fp32_precision = "ieee"
        else:  # Before torch 2.9.
            matmul = torch.get_float32_matmul_precision()
            restore.callback(torch.set_float32_matmul_precision, matmul)
            restore.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
            torch.set_float32_matmul_precision("highest")
            backends.cudnn.allow_tf32 = False
        yield
