"""A multilayer perceptron, for states that are plain vectors."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn


class _FastELU(torch.autograd.Function):
    """torch's ELU calls expm1, which on a CPU takes most of the time of a small net."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return torch.maximum(x, x.clamp(max=0).exp_().sub_(1))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(output)
        ctx.save_for_forward(output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        # Written in the output, it can be differentiated again, which score matching needs.
        return gradient * ctx.saved_tensors[0].clamp(max=0).add(1)

    jvp = backward


class _ELU(nn.ELU):
    def forward(self, input: Tensor) -> Tensor:
        if input.is_cpu and not torch.compiler.is_compiling():  # which cannot trace its `jvp`
            return _FastELU.apply(input)
        return super().forward(input)


class MLP(nn.Module):
    """(cases, in_channels) → (cases, out_channels), with ELU activations.

    Args:
        widths: the hidden layers. The default is the paper's.
        log_time: see log(t + 1e-5) for t, which resolves the sharp score near t = 0.
        resolution: see asinh(x / resolution) for x, which resolves small and large x alike.
        odd: make the net odd in x, for a system and data that are symmetric under x → −x.
        zero_output: start as the zero function.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        widths: Sequence[int] = (30, 30, 25, 20, 10),
        time: bool = True,
        log_time: bool = False,
        resolution: float | None = None,
        odd: bool = False,
        zero_output: bool = False,
    ) -> None:
        super().__init__()
        self.time, self.log_time, self.resolution, self.odd = time, log_time, resolution, odd
        hidden: list[nn.Module] = []
        for fan_in, fan_out in pairwise([in_channels + time, *widths]):
            hidden += [nn.Linear(fan_in, fan_out), _ELU()]
        head = nn.Linear(widths[-1], out_channels, bias=not (odd or zero_output))
        if zero_output:
            nn.init.zeros_(head.weight)
        self.layers = nn.Sequential(*hidden, head)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        if self.resolution:
            x = torch.asinh(x / self.resolution)
        if self.odd:
            x, t = torch.cat([x, -x]), t.repeat(2)
        if self.time:
            x = torch.cat([x, (torch.log(t + 1e-5) if self.log_time else t)[:, None]], dim=1)
        y = self.layers(x)
        return torch.sub(*y.chunk(2)) if self.odd else y
