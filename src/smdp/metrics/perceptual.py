"""LPIPS, the perceptual distance of Zhang et al. (2018), between pictures of two fields."""

import os
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from smdp.metrics.backbone import BACKBONE_VARIABLE, load_lpips
from smdp.metrics.base import EnsembleMetric, MetricUnavailable, total_and_count
from smdp.support.errors import SmdpError
from smdp.support.files import user_path

# AlexNet fails below 31 pixels a side, and its deeper layers see a single pixel below 47.
MIN_SIDE = 64
# Bounds the memory that AlexNet's features take.
CASES_PER_PASS = 64


class LPIPS(EnsembleMetric):
    """The mean LPIPS (AlexNet) between each sample and its truth, on a 2-D grid.

    Each field is scaled to its own range and coloured with viridis. Sides shorter than 64 cells
    are upsampled. The network is loaded by the first `update`, which raises `MetricUnavailable`
    if its trained weights cannot be had.

    Args:
        channel: the field to compare. With None, each channel is a picture of its own.
        backbone: a file that holds the state dict of torchvision's AlexNet. The default is the
            file that $SMDP_LPIPS_BACKBONE names, or else torchvision's download.
    """

    def __init__(self, channel: int | None = 0, backbone: str | Path | None = None) -> None:
        super().__init__(channel)
        self.backbone = backbone
        self._failure: str | None = None
        self._network_device = torch.device("cpu")

    def update(
        self,
        samples: Tensor,
        truth: Tensor,
        context: Tensor | None = None,
        gaps: Tensor | None = None,
    ) -> None:
        self._network_device = samples.device
        super().update(samples, truth, context, gaps)

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        if truth.ndim != 4:
            raise SmdpError(
                f"LPIPS compares pictures, so it needs states (cases, channels, x, y), not "
                f"{tuple(truth.shape)}. Leave it out for this system."
            )
        device = self._network_device
        network = self._network().to(device)
        distances = [
            network(_picture(fields).to(device), _picture(targets).to(device))
            for sample in samples
            for fields, targets in zip(_passes(sample), _passes(truth), strict=True)
        ]
        return total_and_count(torch.cat(distances).cpu().double())

    def _network(self) -> torch.nn.Module:
        # Not an attribute: as a submodule, AlexNet would end up in every checkpoint.
        if self._failure is None:
            file = self.backbone or os.environ.get(BACKBONE_VARIABLE)
            try:
                return load_lpips(user_path(file).absolute() if file else None)
            except MetricUnavailable as error:
                self._failure = error.reason
        raise MetricUnavailable(self._failure)


def _passes(states: Tensor) -> tuple[Tensor, ...]:
    return states.flatten(0, 1).split(CASES_PER_PASS)


def _picture(fields: Tensor) -> Tensor:
    """Fields (n, x, y) as RGB pictures (n, 3, ≥ 64, ≥ 64) with values in [−1, 1]."""
    from matplotlib import colormaps

    low, high = fields.amin((1, 2), keepdim=True), fields.amax((1, 2), keepdim=True)
    scaled = (fields - low) / torch.where(high > low, high - low, 1.0)
    rgba = torch.from_numpy(colormaps["viridis"](scaled.numpy()))
    rgb = rgba[..., :3].movedim(-1, 1).float()
    size = [max(side, MIN_SIDE) for side in fields.shape[1:]]
    return F.interpolate(2 * rgb - 1, size, mode="bilinear")
