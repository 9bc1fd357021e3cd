"""Choosing where to compute, how precisely, and with which random numbers."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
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


def seed_generators(seed: int, device: torch.device) -> None:
    """Seed the global generators of the CPU and of `device`. `torch.manual_seed` seeds all GPUs."""
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)


def own_generators(device: torch.device) -> AbstractContextManager[None]:
    """After the block, the global generators of the CPU and of `device` are as they were."""
    if device.type == "cpu":
        return torch.random.fork_rng(devices=[])
    return torch.random.fork_rng(devices=[device], device_type=device.type)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast, and the TF32 and bfloat16 forms of float32 products and convolutions.

    cuDNN convolves in TF32 by default, which keeps three digits. A compiled graph cannot hold
    torch's flags, so whoever calls such a graph has to enter this block around the call.
    """
    if torch.compiler.is_compiling():
        return torch.autocast(device.type, enabled=False)
    return _full_precision(device)


@contextmanager
def _full_precision(device: torch.device) -> Iterator[None]:
    # Since 2.9, torch has an old and a new set of flags. Reading an old one, as `cudnn.flags()`
    # does, raises where the two disagree. So both are set, and the new ones are restored last.
    backends: Any = torch.backends
    cudnn = backends.cudnn
    kinds = []
    if hasattr(backends, "fp32_precision"):
        kinds = [backends.cuda.matmul, backends.mkldnn.matmul, cudnn.conv, cudnn.rnn]
    with ExitStack() as restore:
        if torch.amp.is_autocast_available(device.type):
            restore.enter_context(torch.autocast(device.type, enabled=False))
        for kind in kinds:
            restore.callback(setattr, kind, "fp32_precision", kind.fp32_precision)
        with suppress(RuntimeError):  # The caller's own flags disagree already.
            matmul = torch.get_float32_matmul_precision()
            restore.callback(torch.set_float32_matmul_precision, matmul)
            torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            restore.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        for kind in kinds:
            kind.fp32_precision = "ieee"
        yield
