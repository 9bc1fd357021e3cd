"""Saying which channels, cells and frames of a trajectory are measured."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.problem.declared_noise import NoiseFunction, likelihood_of
from smdp.problem.ranges import Range, options, plain
from smdp.support.errors import SmdpError, require_count, require_number, unknown_name, warn
from smdp.support.inputs import as_tensor
from smdp.support.specs import LIVE

_LARGEST_COUNT = 2**31


@dataclass(frozen=True, eq=False)
class Observation:
    """A measurement y = H x + σ ε, where H picks channels, cells and frames, and ε is white.

    A measurement lies on the state's grid, with NaN wherever nothing was measured. The arguments
    combine. `spacing`, `sensors` and `sigma` also take {"among": [...]} or {"low": a, "high": b},
    drawn for each case, so that one model serves them all.

    Args:
        channels: those that are measured, by index or name. None is all.
        spacing: every so-manieth point of each grid axis, from index 0.
        sensors: that many points, drawn anew for each case among those that the rest allows.
        mask: fixed places, true where measured: an array (*grid) or (channels, *grid), or a file.
        interval: also every so-manieth frame before the end, back to the start.
        sigma: the noise, in the state's units: a number, or one for each channel. Where it has as
            many values as `channels`, they are in that order.
        likelihood: any other noise, as a function (predicted, sigma) that returns a
            `torch.distributions` object, such as `Poisson(predicted)`; or its name as
            "module.function". Both arguments are laid out like the readings, and sigma may be 0.
            A model file holds no code, so `smdp.load(path, observation=)` needs it again.

    Example:
        >>> import smdp, torch
        >>> camera = smdp.Observation(channels=[0], sigma=0.05)
        >>> data = torch.randn(50, 1, 2) * 0.8 ** torch.arange(4.0)[:, None]
        >>> model = smdp.fit(data, observation=camera, max_steps=5)  # doctest: +ELLIPSIS
        Shape ...
        >>> model.observe(data[:1, -1], seed=0).isnan()
        tensor([[False,  True]])

    H only picks values. An instrument that averages or transforms them is an `Operator`. Noise
    that is correlated, or biased, makes the samples overconfident.
    """

    channels: Sequence[int | str] | slice | None = None
    spacing: int | Range = 1
    sensors: int | Range | None = None
    mask: Any = None
    interval: int | None = None
    sigma: float | Sequence[float] | Range = 0.0
    likelihood: NoiseFunction | str | None = None

    def __post_init__(self) -> None:
        for name in ("channels", "spacing", "sensors", "interval", "sigma"):
            object.__setattr__(self, name, plain(getattr(self, name)))
        if isinstance(self.channels, int | str):
            object.__setattr__(self, "channels", [self.channels])
        if self.channels == []:
            raise SmdpError("observation.channels is empty. Name a channel, or leave it out.")
        for name in ("spacing", "sensors"):
            value = getattr(self, name)
            for count in () if (name, value) == ("sensors", None) else options(name, value):
                require_count(f"observation.{name}", count, maximum=_LARGEST_COUNT)
        if self.interval is not None:
            require_count("observation.interval", self.interval)
        for sigma in options("sigma", self.sigma):
            for value in sigma if isinstance(sigma, list) else [sigma]:
                require_number("observation.sigma", value)
        likelihood_of(self.likelihood)

    @property
    def whole(self) -> bool:
        """Whether it is the paper's case: all of the end state, without noise."""
        unset = (self.channels, self.sensors, self.mask, self.interval, self.likelihood)
        return all(value is None for value in unset) and self.spacing == 1 and self.sigma == 0

    def settled(self, shape: Sequence[int], span: int, names: Sequence[str] | None) -> Range:
        """Its plain values for states of this `shape`, as a model file stores them."""
        count, *grid = shape
        channels = channel_indices(self.channels, count, names)
        if not grid and (self.spacing != 1 or self.sensors is not None):
            raise SmdpError("observation.spacing and .sensors need a grid. Choose its channels.")
        if grid and max(options("spacing", self.spacing)) > max(grid):
            warn(f"observation.spacing={self.spacing} exceeds the grid, and leaves one point.")
        if self.interval and self.interval > span:
            raise SmdpError(f"observation.interval={self.interval} exceeds the {span} frames.")

        def spread(sigma: Any) -> list[float]:
            return sigma_by_channel(sigma, count, channels).tolist()

        sigma: Any = self.sigma
        if not isinstance(sigma, Mapping):
            sigma = {"among": [sigma]}
        sigma = {k: [*map(spread, v)] if k == "among" else spread(v) for k, v in sigma.items()}
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "likelihood"}
        if isinstance(self.likelihood, str):
            values["likelihood"] = self.likelihood
        elif self.likelihood is not None:
            values |= {"likelihood": True, LIVE: True}
        return values | {"channels": channels, "sigma": sigma, "mask": self._cells(shape)}

    def _cells(self, shape: Sequence[int]) -> list[int] | None:
        """The flat indices at which the mask turns on, and off again."""
        if self.mask is None:
            return None
        if isinstance(self.mask, str | os.PathLike):
            raise SmdpError("A mask in a file is read by smdp.fit. Pass an array here.")
        mask = as_tensor(self.mask, "mask").cpu()
        if mask.shape not in (tuple(shape), tuple(shape[1:]), (1, *shape[1:])):
            raise SmdpError(
                f"observation.mask has shape {tuple(mask.shape)}, and the grid {tuple(shape[1:])}."
            )
        if not ((mask == 0) | (mask == 1) | mask.isnan()).all():
            raise SmdpError("observation.mask must hold 1 where it measures, and 0 elsewhere.")
        flat = (mask == 1).expand(*shape).flatten().numpy()
        return np.flatnonzero(np.diff(flat, prepend=False)).tolist()


def sigma_by_channel(sigma: Any, count: int, measured: Sequence[int]) -> Tensor:
    """(..., count), from a number, one for each of `measured` in that order, or one for all."""
    try:
        given = torch.atleast_1d(torch.as_tensor(plain(sigma), dtype=torch.float64))
    except (TypeError, ValueError, RuntimeError) as error:
        raise SmdpError(
            f"sigma must be a number, or rows of numbers of equal length, not {sigma!r}."
        ) from error
    if not (given.isfinite().all() and (given >= 0).all()):
        raise SmdpError(f"sigma must be finite and not negative, not {sigma!r}.")
    measured = list(measured)
    if given.shape[-1] not in (1, count, len(measured)):
        raise SmdpError(
            f"sigma has {given.shape[-1]} values. Give one, or one for each of the {count} "
            "channels. A value for each case has the shape (cases, 1)."
        )
    result = given.new_zeros(*given.shape[:-1], count)
    result[..., measured] = given if given.shape[-1] in (1, len(measured)) else given[..., measured]
    return result


def channel_indices(chosen: Any, count: int, names: Sequence[str] | None) -> list[int]:
    """The indices of the channels that a user has chosen by index, name or slice. None is all."""
    if chosen is None or isinstance(chosen, slice):
        chosen = _sliced(count, chosen or slice(None))
    chosen = chosen if isinstance(chosen, list) else [chosen]
    channels = [_index(channel, count, names) for channel in chosen]
    if not channels:
        raise SmdpError("observation.channels is empty. Name a channel, or leave it out.")
    if len(set(channels)) < len(channels):
        raise SmdpError(f"observation.channels={chosen} names a channel twice.")
    return channels


def _sliced(count: int, part: slice) -> list[int]:
    try:
        return list(range(count)[part])
    except (TypeError, ValueError) as error:
        raise SmdpError(f"observation.channels={part} is no slice of indices: {error}.") from error


def _index(channel: Any, count: int, names: Sequence[str] | None) -> int:
    if isinstance(channel, str):
        if channel not in (names or ()):
            raise unknown_name("channel", channel, names or map(str, range(count)))
        return list(names or ()).index(channel)
    if require_count("A channel's index", channel, minimum=-count) >= count:
        raise SmdpError(f"There is no channel {channel}. Choose from 0 to {count - 1}.")
    return channel % count
