"""Loads the LPIPS network. The lpips package ships its linear heads, but not AlexNet's weights."""

import functools
import socket
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from smdp.metrics.base import MetricUnavailable

BACKBONE_VARIABLE = "SMDP_LPIPS_BACKBONE"
TIMEOUT_SECONDS = 5.0
FIX = f"Set {BACKBONE_VARIABLE} to a file that holds the state dict of torchvision's AlexNet."


@functools.cache
def load_lpips(file: Path | None) -> nn.Module:
    """The frozen network, with AlexNet's weights from `file`, or from torchvision for None."""
    weights = _read(file) if file else _download()
    if isinstance(weights, str):
        raise MetricUnavailable(f"LPIPS could not download AlexNet ({weights}). {FIX}")
    network = _without_backbone()
    # lpips regroups torchvision's layers but keeps their numbers: features.3 is slice2.3.
    names = {name: "features." + name.partition(".")[2] for name in network.net.state_dict()}
    try:
        network.net.load_state_dict({ours: weights[theirs] for ours, theirs in names.items()})
    except (KeyError, RuntimeError) as error:
        raise MetricUnavailable(f"{file} does not hold AlexNet's layers. {FIX}") from error
    return network.requires_grad_(False)


def _without_backbone() -> Any:
    """An `lpips.LPIPS` with trained heads, whose AlexNet is still to be filled in."""
    try:
        import lpips
    except (ImportError, RuntimeError) as error:
        raise MetricUnavailable(
            f"The lpips package does not import ({error}). "
            "Install it, with the torchvision that matches your torch."
        ) from error
    # Building AlexNet draws random numbers, which must not shift the caller's seeded stream.
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # lpips calls torchvision with deprecated arguments.
        return lpips.LPIPS(net="alex", pnet_rand=True, verbose=False)


def _read(file: Path) -> Mapping[str, Tensor]:
    if not file.is_file():
        raise MetricUnavailable(f"The LPIPS backbone {file} does not exist. {FIX}")
    try:
        return dict(torch.load(file, map_location="cpu", weights_only=True))
    except Exception as error:  # A damaged file can raise nearly anything.
        raise MetricUnavailable(f"{file} is not a readable state dict. {FIX}") from error


@functools.cache
def _download() -> Mapping[str, Tensor] | str:
    """The weights, or why they cannot be had: returned, so that the cache remembers a failure."""
    # torch.hub has no timeout of its own, and would hang behind a firewall that drops packets.
    previous_timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(TIMEOUT_SECONDS)
    try:
        from torchvision.models import AlexNet_Weights

        weights = AlexNet_Weights.IMAGENET1K_V1.get_state_dict(check_hash=True, weights_only=True)
        return {name: w for name, w in weights.items() if name.startswith("features.")}
    except Exception as error:  # No network, a proxy's error page, a read-only cache, ...
        return f"{type(error).__name__}: {error}"
    finally:
        socket.setdefaulttimeout(previous_timeout)
