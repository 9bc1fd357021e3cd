"""Choosing where to compute."""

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
