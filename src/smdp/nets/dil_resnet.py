"""The dilated ResNet of Stachenfeld et al. (2021), as the paper uses it for buoyancy."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from smdp.nets.inputs import append_coordinates, append_time, check_input
from smdp.support.errors import require_count


class DilResNet(nn.Module):
    """Residual blocks of dilated 3 × 3 convolutions, at full resolution, padded with zeros.

    The net also sees each cell's coordinates. With four channels in and three out it has the
    paper's 336,915 parameters.

    Args:
        width: the channels of every block.
        blocks: how many there are.
        dilations: one for each convolution of a block.
        time: whether t is an input.
        zero_output: start as the zero function.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        width: int = 48,
        blocks: int = 4,
        dilations: Sequence[int] = (1, 2, 2, 1),
        time: bool = True,
        zero_output: bool = False,
    ) -> None:
        super().__init__()
        self.in_channels = require_count("in_channels", in_channels)
        require_count("out_channels", out_channels)
        require_count("width", width)
        require_count("blocks", blocks)
        require_count("The number of dilations", len(dilations))
        self.time = time
        self.encoder = nn.Conv2d(in_channels + time + 2, width, 3, padding=1)
        self.blocks = nn.ModuleList(_block(width, dilations) for _ in range(blocks))
        self.decoder = nn.Conv2d(width, out_channels, 3, padding=1)
        if zero_output:
            for weights in self.decoder.parameters():
                nn.init.zeros_(weights)

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """(cases, in_channels, x, y) and (cases,) to (cases, out_channels, x, y)."""
        check_input(self, x, self.in_channels, dims=2)
        h = append_coordinates(append_time(x, t) if self.time else x)
        # Convolutions are faster in this layout, and hand it on to each other.
        h = self.encoder(h.contiguous(memory_format=torch.channels_last))
        for block in self.blocks:
            h = h + block(h)
        return self.decoder(h).contiguous()


def _block(width: int, dilations: Sequence[int]) -> nn.Sequential:
    block = nn.Sequential()
    for dilation in dilations:
        require_count("A dilation", dilation)
        block.append(nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation))
        block.append(nn.ReLU())
    return block
