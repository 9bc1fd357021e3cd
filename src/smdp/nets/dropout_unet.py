"""The paper's Bayesian baseline: a U-Net with spatial dropout, for periodic 2-D fields."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from smdp.nets.inputs import append_time, check_input, crop, pad_periodic
from smdp.support.errors import SmdpError, require_count


class DropoutUNet(nn.Module):
    """A U-Net that drops whole channels. In training mode, each call draws another sample.

    As in the authors' code there is no activation function: max pooling is the only
    nonlinearity.

    The paper's 706,035 parameters are those of two input channels, such as a field and t, and
    three outputs, of which the authors read the first. One channel in and out, without t,
    takes 705,089.

    Args:
        widths: the channels at each resolution, from the full one to the coarsest.
        dropout: the probability that a channel is dropped.
        padding: the cells by which the input is continued periodically on each side.
        head_channels: the filters of the last layer, if more than the `out_channels` that
            are read. The authors have 3.
        time: whether t is an input.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        widths: Sequence[int] = (16, 32, 48, 64, 80, 96, 112),
        dropout: float = 0.25,
        padding: int = 16,
        head_channels: int | None = None,
        time: bool = True,
    ) -> None:
        super().__init__()
        self.in_channels = require_count("in_channels", in_channels)
        self.out_channels = require_count("out_channels", out_channels)
        self.padding = require_count("padding", padding, minimum=0)
        self.time = time
        require_count("The number of widths", len(widths), minimum=2)
        *levels, bottom = (require_count("A width", width) for width in widths)
        filters = require_count("head_channels", head_channels or out_channels, out_channels)
        if not 0 <= dropout < 1:
            raise SmdpError(f"dropout must be at least 0 and below 1, not {dropout!r}.")

        def conv(inputs: int, outputs: int, size: int) -> nn.Module:
            layer = nn.Conv2d(inputs, outputs, size, padding="same")
            return nn.Sequential(layer, nn.Dropout2d(dropout))

        self.down = nn.ModuleList(
            nn.Sequential(conv(above, width, 3), conv(width, width, 3))
            for above, width in pairwise([in_channels + time, *levels])
        )
        self.bottom = nn.Sequential(nn.Conv2d(levels[-1], bottom, 1), nn.Conv2d(bottom, bottom, 1))
        self.up = nn.ModuleList(
            nn.Sequential(nn.ConvTranspose2d(below, width, 3, stride=2), nn.Dropout2d(dropout))
            for width, below in pairwise(widths)
        )
        self.merge = nn.ModuleList(
            conv(2 * width, width, 3 if level == 0 else 1) for level, width in enumerate(levels)
        )
        self.head = nn.Conv2d(levels[0], filters, 5, padding="same")

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """(cases, in_channels, x, y) and (cases,) to (cases, out_channels, x, y)."""
        check_input(self, x, self.in_channels, dims=2)
        h = pad_periodic(append_time(x, t) if self.time else x, self.padding, self.padding)
        skips = []
        for down in self.down:
            skips.append(down(h))
            h = F.max_pool2d(skips[-1], 2, ceil_mode=True)
        h = self.bottom(h)
        for skip, up, merge in reversed(list(zip(skips, self.up, self.merge, strict=True))):
            h = merge(torch.cat([skip, crop(up(h), skip.shape[2:])], dim=1))
        return crop(self.head(h)[:, : self.out_channels], x.shape[2:], start=self.padding)
