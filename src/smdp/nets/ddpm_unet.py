"""The denoiser of the diffusion baseline."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from smdp.nets.inputs import case_times, check_input, crop
from smdp.support.errors import require_count

# The embedding's frequencies are made for a step number, so t in [0, 1] is stretched to one.
DIFFUSION_STEPS = 1000
LONGEST_PERIOD = 10_000


class DDPMUNet(nn.Module):
    """A U-Net of ConvNeXt blocks with attention, in the style of Ho et al. (2020).

    The defaults are the paper's: 18.44 million parameters, with four channels in and three out.

    Args:
        width: the channels that `multipliers` multiply.
        multipliers: one for each resolution. Each resolution is half of the one before.
        heads: the attention heads.
        head_width: the channels of each head. Attention runs at every resolution, so a narrow
            net is only fast with few, narrow heads.
        time: whether t, in [0, 1], is an input.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        width: int = 64,
        multipliers: Sequence[int] = (1, 2, 2, 4),
        heads: int = 4,
        head_width: int = 32,
        time: bool = True,
    ) -> None:
        super().__init__()
        self.in_channels = require_count("in_channels", in_channels)
        require_count("out_channels", out_channels)
        require_count("width", width, minimum=4)
        require_count("heads", heads)
        require_count("head_width", head_width)
        require_count("The number of multipliers", len(multipliers))
        widths = [width * require_count("A multiplier", m) for m in multipliers]
        stem, top, bottom = 2 * (width // 3), widths[0], widths[-1]

        self.embedding = _TimeEmbedding(width, 4 * width) if time else None
        block = partial(_Block, embedding_width=4 * width if time else None)

        def level(inputs: int, outputs: int) -> _Chain:
            attention = _LinearAttention(outputs, heads, head_width)
            return _Chain([block(inputs, outputs), block(outputs, outputs), attention])

        self.stem = nn.Conv2d(in_channels, stem, 7, padding=3)
        self.top = level(stem, top)
        self.shrink = nn.ModuleList(nn.Conv2d(w, w, 4, 2, 1) for w in widths[:-1])
        self.down = nn.ModuleList(level(fine, coarse) for fine, coarse in pairwise(widths))
        self.middle = _Chain(
            [block(bottom, bottom), _Attention(bottom, heads, head_width), block(bottom, bottom)]
        )
        self.up = nn.ModuleList(level(2 * coarse, fine) for coarse, fine in pairwise(widths[::-1]))
        self.grow = nn.ModuleList(nn.ConvTranspose2d(w, w, 4, 2, 1) for w in widths[-2::-1])
        self.head = nn.Sequential(_Block(top, top), nn.Conv2d(top, out_channels, 1))

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """(cases, in_channels, x, y) and (cases,) to (cases, out_channels, x, y)."""
        check_input(self, x, self.in_channels, dims=2)
        embedding = None if self.embedding is None else self.embedding(case_times(x, t).to(x))
        coarsest_cell = 2 ** len(self.down)
        h = F.pad(x, (0, -x.shape[3] % coarsest_cell, 0, -x.shape[2] % coarsest_cell))
        h = self.top(self.stem(h), embedding)
        skips = []  # As in the authors' net, the full resolution has none.
        for shrink, down in zip(self.shrink, self.down, strict=True):
            h = down(shrink(h), embedding)
            skips.append(h)
        h = self.middle(h, embedding)
        for up, grow in zip(self.up, self.grow, strict=True):
            h = grow(up(torch.cat([h, skips.pop()], dim=1), embedding))
        return crop(self.head(h), x.shape[2:])


class _TimeEmbedding(nn.Module):
    """Sines and cosines of t at geometrically spaced frequencies, through an MLP."""

    def __init__(self, waves: int, width: int) -> None:
        super().__init__()
        self.frequencies = waves // 2
        self.mlp = nn.Sequential(
            nn.Linear(2 * self.frequencies, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
        )

    def forward(self, t: Tensor) -> Tensor:
        omega = torch.logspace(
            0, -1, self.frequencies, base=LONGEST_PERIOD, dtype=t.dtype, device=t.device
        )
        phase = DIFFUSION_STEPS * t[:, None] * omega
        return self.mlp(torch.cat([phase.sin(), phase.cos()], dim=1))


class _Block(nn.Module):
    """A residual ConvNeXt block: a depthwise 7 × 7 convolution, a shift by t, two 3 × 3 ones."""

    def __init__(self, inputs: int, outputs: int, embedding_width: int | None = None) -> None:
        super().__init__()
        self.depthwise = nn.Conv2d(inputs, inputs, 7, padding=3, groups=inputs)
        self.shift = nn.Linear(embedding_width, inputs) if embedding_width else None
        self.body = nn.Sequential(
            nn.GroupNorm(1, inputs),
            nn.Conv2d(inputs, 2 * outputs, 3, padding=1),
            nn.GELU(),
            nn.GroupNorm(1, 2 * outputs),
            nn.Conv2d(2 * outputs, outputs, 3, padding=1),
        )
        self.shortcut = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1)

    def forward(self, x: Tensor, embedding: Tensor | None = None) -> Tensor:
        h = self.depthwise(x)
        if self.shift is not None:
            h = h + self.shift(embedding)[:, :, None, None]
        return self.shortcut(x) + self.body(h)


class _Attention(nn.Module):
    """Residual self-attention between all cells: softmax(q kᵀ / √d) v."""

    def __init__(self, width: int, heads: int, head_width: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.GroupNorm(1, width)
        self.qkv = nn.Conv2d(width, 3 * heads * head_width, 1, bias=False)
        self.out = nn.Sequential(nn.Conv2d(heads * head_width, width, 1))

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(self.norm(x)).flatten(2).unflatten(1, (3, self.heads, -1)).unbind(1)
        return x + self.out(self.attend(q, k, v).flatten(1, 2).unflatten(2, x.shape[2:]))

    def attend(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        """All four are (cases, heads, d, cells)."""
        return F.scaled_dot_product_attention(q.mT, k.mT, v.mT).mT


class _LinearAttention(_Attention):
    """softmax(q) (softmax(k)ᵀ v) / √d, whose cost is linear in the cells (Shen et al., 2021)."""

    def __init__(self, width: int, heads: int, head_width: int) -> None:
        super().__init__(width, heads, head_width)
        self.out.append(nn.GroupNorm(1, width))

    def attend(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        summary = v @ k.softmax(dim=-1).mT / math.sqrt(q.shape[-2])
        return summary @ q.softmax(dim=-2)


class _Chain(nn.ModuleList):
    """Layers in sequence, of which the blocks also get the time embedding."""

    def forward(self, h: Tensor, embedding: Tensor | None) -> Tensor:
        for layer in self:
            h = layer(h, embedding) if isinstance(layer, _Block) else layer(h)
        return h
