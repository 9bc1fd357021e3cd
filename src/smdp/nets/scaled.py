"""The boundary between physical units and a net."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn

from smdp.support.devices import full_precision


def per_channel(values: Tensor, like: Tensor) -> Tensor:
    """`values` (channels,), shaped to broadcast against states `like` (cases, channels, *grid)."""
    return values.reshape(-1, *[1] * (like.ndim - 2))


def by_channel(x: Tensor) -> Tensor:
    """The values of states (cases, channels, *grid) in a row for each channel."""
    return x.transpose(0, 1).flatten(1)


class ScaledNet(nn.Module):
    """scale · net((x − mean) / std, context, t / time_unit), with constants for each channel.

    The context is normalised like the state. A channel whose std is infinite is seen as zero.

    Attributes:
        context_channels: how many channels of the context the net sees. None is all.
        log_channels: the net also sees these on a log-like scale, which shows faint traces.
        low_precision: the type in which the net, and only the net, runs. Training sets it.
        normalizes: whether training gives it the mean and the std of the data.
    """

    mean: Tensor
    std: Tensor
    scale: Tensor
    context_mean: Tensor
    context_std: Tensor

    def __init__(
        self,
        net: nn.Module,
        channels: int,
        time_unit: float = 1.0,
        context_channels: int | None = None,
        log_channels: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.net = net
        self.time_unit, self.context_channels = time_unit, context_channels
        self.log_channels = list(log_channels)
        self.low_precision: torch.dtype | None = None
        self.normalizes = True
        self.register_buffer("mean", torch.zeros(channels))
        self.register_buffer("std", torch.ones(channels))
        self.register_buffer("scale", torch.ones(channels))
        self.expect_context(1)

    def expect_context(self, channels: int) -> None:
        self.register_buffer("context_mean", torch.zeros(channels))
        self.register_buffer("context_std", torch.ones(channels))

    def ignore_context(self, first: int) -> None:
        """An untrained net is to see the context as zero, from this channel on."""
        self.context_std[first:] = torch.inf
        if expect_zeros := getattr(self.net, "expect_zeros", None):
            expect_zeros(len(self.context_std[first : self.context_channels]))

    def normalize(self, x: Tensor) -> Tensor:
        return (x - per_channel(self.mean, x)) / per_channel(self.std, x)

    def denormalize(self, x: Tensor) -> Tensor:
        return x * per_channel(self.std.nan_to_num(posinf=0), x) + per_channel(self.mean, x)

    def unscaled(self, inputs: Sequence[Tensor], t: Tensor, context: Tensor | None) -> Tensor:
        """The net's own output, for inputs and times that are already normalised."""
        if context is not None:
            context = context[:, : self.context_channels]
            mean = per_channel(self.context_mean[: context.shape[1]], context)
            std = per_channel(self.context_std[: context.shape[1]], context)
            inputs = [*inputs, (context - mean) / std]
        x = torch.cat(list(inputs), dim=1)
        precision: AbstractContextManager[object] = nullcontext()
        if self.low_precision:
            precision = torch.autocast(x.device.type, self.low_precision)
        elif not (self.training or x.is_cpu):
            precision = full_precision(x.device)  # An answer is the same on every device.
        with precision:
            return self.net(x, t).to(x.dtype, memory_format=torch.contiguous_format)

    def relative(self, x: Tensor) -> Tensor:
        """x in the unit of the output. A channel without output is zero."""
        return x / per_channel(torch.where(self.scale > 0, self.scale, torch.inf), x)

    def fit_scale(self, errors: Tensor) -> None:
        """Size the output like these errors (cases, channels, *grid), whose gaps are NaN."""
        relative = by_channel(errors / per_channel(self.std, errors))
        size = relative.square().nanmean(1).sqrt().nan_to_num(1, 1).clamp(1e-6, 10)
        self.scale.copy_((size * self.std).nan_to_num(posinf=0))

    def features(self, states: Sequence[Tensor]) -> list[Tensor]:
        inputs = [self.normalize(x) for x in states]
        for c in self.log_channels:
            inputs += [_signed_log(x[:, c, None] / self.std[c]) for x in states]
        return inputs

    def forward(
        self,
        states: Sequence[Tensor],
        t: Tensor,
        context: Tensor | None,
        hints: Sequence[Tensor] = (),
    ) -> Tensor:
        """One field (cases, channels, *grid), from several of that shape and times (cases,).

        `hints` are further channels, which have unit size already.
        """
        output = self.unscaled([*self.features(states), *hints], t / self.time_unit, context)
        return output * per_channel(self.scale, output)


def _signed_log(x: Tensor) -> Tensor:
    """Linear below about 0.1, logarithmic above, and 2 at x = 1."""
    return 0.7 * torch.asinh(8 * x)
