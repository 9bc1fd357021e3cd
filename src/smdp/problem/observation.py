"""What is measured of a trajectory: y = H x + σ z."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from smdp.support.errors import SmdpError, require_count, require_number, unknown_name
from smdp.support.inputs import as_tensor

Range = Mapping[str, Any]  # {"among": [...]} or {"low": ..., "high": ...}


@dataclass(frozen=True, eq=False)
class Observation:
    """An instrument: y = H x + σ z, where H picks channels, cells and frames, and z is white.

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

    Example:
        >>> import smdp, torch
        >>> camera = smdp.Observation(channels=[0], sigma=0.05)
        >>> data = torch.randn(50, 1, 2) * 0.8 ** torch.arange(4.0)[:, None]
        >>> model = smdp.fit(data, observation=camera, max_steps=5)  # doctest: +ELLIPSIS
        Shape ...
        >>> model.observe(data[:1, -1], seed=0).isnan()
        tensor([[False,  True]])

    H only picks values. An instrument that averages or transforms them needs that quantity as a
    channel of the state. Noise that is correlated, or biased, makes the samples overconfident.
    """

    channels: Sequence[int | str] | None = None
    spacing: int | Range = 1
    sensors: int | Range | None = None
    mask: Any = None
    interval: int | None = None
    sigma: float | Sequence[float] | Range = 0.0

    def __post_init__(self) -> None:
        for name in ("channels", "spacing", "sensors", "interval", "sigma"):
            object.__setattr__(self, name, _plain(getattr(self, name)))
        if isinstance(self.channels, int | str):
            object.__setattr__(self, "channels", [self.channels])
        if self.channels is not None and not self.channels:
            raise SmdpError("observation.channels is empty. Name a channel, or leave it out.")
        for name in ("spacing", "sensors"):
            value = getattr(self, name)
            for count in () if (name, value) == ("sensors", None) else _options(name, value):
                require_count(f"observation.{name}", count)
        if self.interval is not None:
            require_count("observation.interval", self.interval)
        for sigma in _options("sigma", self.sigma):
            for value in sigma if isinstance(sigma, list) else [sigma]:
                require_number("observation.sigma", value)

    @property
    def whole(self) -> bool:
        """Whether it is the paper's case: all of the end state, without noise."""
        unset = (self.channels, self.sensors, self.mask, self.interval)
        return all(value is None for value in unset) and self.spacing == 1 and self.sigma == 0

    def settled(self, shape: Sequence[int], span: int, names: Sequence[str] | None) -> Range:
        """Its plain values for states of this `shape`, as a model file stores them."""
        count, *grid = shape
        chosen = range(count) if self.channels is None else self.channels
        channels = [_index(channel, count, names) for channel in chosen]
        if len(set(channels)) < len(channels):
            raise SmdpError(f"observation.channels={self.channels} names a channel twice.")
        if not grid and (self.spacing != 1 or self.sensors is not None):
            raise SmdpError("observation.spacing and .sensors need a grid. Choose its channels.")
        if self.interval and self.interval > span:
            raise SmdpError(f"observation.interval={self.interval} exceeds the {span} frames.")

        def spread(sigma: Any) -> list[float]:
            return sigma_by_channel(sigma, count, channels).tolist()

        sigma: Any = self.sigma
        if not isinstance(sigma, Mapping):
            sigma = {"among": [sigma]}
        sigma = {k: [*map(spread, v)] if k == "among" else spread(v) for k, v in sigma.items()}
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        return values | {"channels": sorted(channels), "sigma": sigma, "mask": self._cells(shape)}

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


class Measurement(NamedTuple):
    """
    Attributes:
        values: (cases, frames, channels, *grid) at the measured frames, of which the last is the
            end. NaN where nothing was measured.
        sigma: the size of their noise, (cases, channels).
    """

    values: Tensor
    sigma: Tensor


class Instrument:
    """An `Observation` for one model, from its settled values.

    Attributes:
        frames: those that are measured, counted from the start. The last is the end.
        channels: the indices of the measured channels.
        sigma_range: (2, channels), the least and the most noise.
        varies: whether the noise, and whether the number of points, differ from case to case.
    """

    def __init__(self, settled: Range, shape: Sequence[int], span: int) -> None:
        self.settled, self.channels = settled, settled["channels"]
        self.frames = list(range(span, -1, -(settled["interval"] or span + 1)))[::-1]
        self.places = torch.zeros(*shape, dtype=torch.bool)
        self.places[self.channels] = True
        if settled["mask"] is not None:
            turns = torch.bincount(torch.tensor(settled["mask"]).long(), None, math.prod(shape) + 1)
            self.places &= (turns.cumsum(0)[:-1] % 2 == 1).view(*shape)
        sigmas = torch.tensor(_options("sigma", settled["sigma"]), dtype=torch.float64)
        self.sigma_range = torch.stack([sigmas.amin(0), sigmas.amax(0)])
        ranges = [isinstance(settled[name], Mapping) for name in ("spacing", "sensors")]
        self.varies = (not torch.equal(*self.sigma_range), any(ranges))

    def check(self, land: Tensor | None) -> None:
        """Raise unless every case gets the points that it asks for."""
        spacings = torch.tensor(self._spacings())
        free = self._allowed(spacings) & (True if land is None else ~land.cpu())
        room = int(free.any(1).reshape(len(free), -1).sum(1).min())
        if room < (most := max(_options("sensors", self.settled["sensors"] or 1))):
            raise SmdpError(
                f"The observation needs {most} point(s), and its grid, spacing and mask leave "
                f"{room}."
            )

    def reach(self) -> Tensor:
        """(channels, *grid), true where some case may be measured."""
        return self._allowed(torch.tensor(self._spacings())).any(0)

    def __call__(self, states: Tensor, rng: np.random.Generator) -> Measurement:
        """Measure states (cases, frames, channels, *grid). A seed means the same on any device."""
        cases = len(states)
        seen = self._allowed(_draw(self.settled["spacing"], cases, rng))
        if self.settled["sensors"] is not None:
            free = (seen & ~states.isnan().all(1).cpu()).any(1).flatten(1)
            lots = torch.from_numpy(rng.random(free.shape)).masked_fill(~free, 2)
            last = _draw(self.settled["sensors"], cases, rng)[:, None] - 1
            chosen = free & (lots <= lots.sort().values.gather(1, last))
            seen = seen & chosen.view(cases, 1, *seen.shape[2:])
        sigma = _draw(self.settled["sigma"], cases, rng, whole=False).to(states)
        if self.sigma_range.any():
            white = torch.from_numpy(rng.standard_normal(states.shape, dtype=np.float32))
            states = states + white.to(states) * sigma.view(cases, 1, -1, *[1] * (states.ndim - 3))
        return Measurement(states.where(seen[:, None].to(states.device), torch.nan), sigma)

    def _spacings(self) -> list[int]:
        spacing = self.settled["spacing"]
        if isinstance(spacing, Mapping) and "low" in spacing:
            return list(range(spacing["low"], spacing["high"] + 1))
        return _options("spacing", spacing)

    def _allowed(self, spacings: Tensor) -> Tensor:
        allowed = self.places.expand(len(spacings), *self.places.shape)
        for axis, n in enumerate(allowed.shape[2:], start=2):
            shape = [n if a == axis else -1 if a == 0 else 1 for a in range(allowed.ndim)]
            allowed = allowed & (torch.arange(n) % spacings[:, None] == 0).view(shape)
        return allowed


def on_time_axis(values: Tensor, frames: Sequence[int]) -> Tensor:
    """The values of a `Measurement` at these frames, in the form that `invert` takes."""
    if len(frames) == 1:
        return values[:, 0]
    full = values.new_full((len(values), frames[-1] + 1, *values.shape[2:]), torch.nan)
    full[:, list(frames)] = values
    return full


def sigma_by_channel(sigma: Any, count: int, measured: Sequence[int]) -> Tensor:
    """(..., count), from a number, one for each channel, or one for each measured channel."""
    given = torch.as_tensor(_plain(sigma), dtype=torch.float64)
    if not (given.isfinite().all() and (given >= 0).all()):
        raise SmdpError(f"sigma must be finite and not negative, not {sigma!r}.")
    given, measured = torch.atleast_1d(given), list(measured)
    if given.shape[-1] not in (1, count, len(measured)):
        raise SmdpError(
            f"sigma has {given.shape[-1]} values. Give one, or one for each of the {count} "
            "channels. A value for each case has the shape (cases, 1)."
        )
    result = given.new_zeros(*given.shape[:-1], count)
    result[..., measured] = given if given.shape[-1] in (1, len(measured)) else given[..., measured]
    return result


def _index(channel: Any, count: int, names: Sequence[str] | None) -> int:
    if isinstance(channel, str):
        if channel not in (names or ()):
            raise unknown_name("channel", channel, names or map(str, range(count)))
        return list(names or ()).index(channel)
    if require_count("A channel's index", channel, minimum=-count) >= count:
        raise SmdpError(f"There is no channel {channel}. Choose from 0 to {count - 1}.")
    return channel % count


def _options(name: str, value: Any) -> list[Any]:
    """The values of a setting, or the two ends of its range."""
    if not isinstance(value, Mapping):
        return [value]
    if set(value) == {"among"} and isinstance(value["among"], list) and value["among"]:
        return value["among"]
    if set(value) == {"low", "high"} and np.all(np.less_equal(value["low"], value["high"])):
        return [value["low"], value["high"]]
    raise SmdpError(
        f"observation.{name} must be a value, {{among: [...]}} or {{low: a, high: b}} with a ≤ b, "
        f"not {value}."
    )


def _draw(value: Any, cases: int, rng: np.random.Generator, whole: bool = True) -> Tensor:
    options = np.array(_options("", value))
    if not (isinstance(value, Mapping) and "low" in value):
        return torch.from_numpy(options[rng.integers(len(options), size=cases)])
    low, high = options
    if whole:
        return torch.from_numpy(rng.integers(low, high + 1, cases))
    return torch.from_numpy(low + (high - low) * rng.random((cases, 1)))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
