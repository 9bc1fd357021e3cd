"""The paper's ResNet, for periodic 2-D fields."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from smdp.nets.inputs import append_time, check_input, crop, pad_periodic
from smdp.support.errors import require_count


class ResNet(nn.Module):
    """An encoder and a decoder of residual blocks, at full resolution, with 4 × 4 kernels.

    They meet in a bottleneck of `out_channels` channels. With one channel in and out it has the
    paper's 330,754 parameters. Every block is residual, as the paper describes; the authors'
    code wires the decoder's third and fifth blocks differently.

    Args:
        width: the channels of every block.
        blocks: how many the encoder has, and the decoder.
        padding: the cells by which the input is continued periodically on each side.
        circular: wrap every convolution around instead. This is exactly shift-equivariant,
            and on a 32² grid computes a quarter of the cells.
        time: whether t is an input.
        zero_output: start as the zero function, with an encoder that is nearly the identity. A
            random encoder loses some wavenumbers in the bottleneck, and a short run never
            recovers them.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        width: int = 32,
        blocks: int = 5,
        padding: int = 16,
        circular: bool = False,
        time: bool = True,
        zero_output: bool = False,
    ) -> None:
        super().__init__()
        self.in_channels = require_count("in_channels", in_channels)
        require_count("out_channels", out_channels)
        require_count("width", width)
        require_count("blocks", blocks)
        self.padding = 0 if circular else require_count("padding", padding, minimum=0)
        self.time = time

        # The decoder's transposed convolutions have stride 1, which makes them convolutions
        # that reach further the other way. So the net as a whole is centred.
        encode = partial(_Conv, before=1, after=2, circular=circular)
        decode = partial(_Conv, before=2, after=1, circular=circular)
        self.encoder = nn.Sequential(
            encode(in_channels + time, width),
            *(_Block(encode(width, width), encode(width, width)) for _ in range(blocks)),
            nn.Conv2d(width, out_channels, 1),
        )
        self.decoder = nn.Sequential(
            decode(out_channels, width),
            *(_Block(decode(width, width), decode(width, width)) for _ in range(blocks)),
            _Conv(width, out_channels, before=2, after=2, circular=circular),
        )
        if zero_output:
            self._start_at_zero(min(in_channels, out_channels, width))

    @torch.no_grad()
    def _start_at_zero(self, channels: int) -> None:
        """The first `channels` of the input reach the bottleneck through the skip connections."""
        layers: list[Any] = list(self.encoder)
        first, *blocks, bottleneck = layers
        first.weight[:channels] = 0
        first.bias[:channels] = 0
        for weights in (*bottleneck.parameters(), *self.decoder[-1].parameters()):
            weights.zero_()
        for c in range(channels):
            first.weight[c, c, 1, 1] = bottleneck.weight[c, c] = 1
        for block in blocks:
            for weights in block.second.parameters():
                weights.mul_(0.1)

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """(cases, in_channels, x, y) and (cases,) to (cases, out_channels, x, y)."""
        check_input(self, x, self.in_channels, dims=2)
        h = append_time(x, t) if self.time else x
        h = self.decoder(self.encoder(pad_periodic(h, self.padding, self.padding)))
        return crop(h, x.shape[2:], start=self.padding)


class _Block(nn.Module):
    """h + σ(second(σ(first(h)))), where σ is the leaky ReLU."""

    def __init__(self, first: nn.Module, second: nn.Module) -> None:
        super().__init__()
        self.first = first
        self.second = second

    def forward(self, h: Tensor) -> Tensor:
        return h + F.leaky_relu(self.second(F.leaky_relu(self.first(h))))


class _Conv(nn.Conv2d):
    """A convolution that keeps the grid, and sees `before` cells back and `after` cells ahead."""

    def __init__(self, inputs: int, outputs: int, before: int, after: int, circular: bool) -> None:
        super().__init__(inputs, outputs, kernel_size=before + 1 + after)
        self.reach = (before, after)
        self.circular = circular

    def forward(self, h: Tensor) -> Tensor:
        padded = pad_periodic(h, *self.reach) if self.circular else F.pad(h, 2 * self.reach)
        return super().forward(padded)
