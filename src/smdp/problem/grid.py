"""The observation operator of an `Observation`: it picks values on the state's own grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from smdp.labels.domain import Domain
from smdp.problem.layout import Layout
from smdp.problem.likelihood import Likelihood
from smdp.problem.observation import Observation, sigma_by_channel
from smdp.problem.operator import Measurement, ObservationOperator
from smdp.problem.ranges import Range, draw, options
from smdp.support.console import listed, say
from smdp.support.errors import SmdpError, warn
from smdp.support.inputs import check_batch


class GridOperator(ObservationOperator):
    """Its values are (cases, frames, channels, *grid), and its sigma (cases, channels).

    Args:
        settled: from `Observation.settled`. None is the whole end state, without noise.
        likelihood: None is Gaussian noise.

    Attributes:
        channels: the indices of the measured channels, in rising order.
        sigma_range: (2, channels), the least and the most noise.
        varies: whether the noise, and whether the number of points, differ from case to case.
    """

    reads_cells = True
    runs_on_host = True

    def __init__(
        self, settled: Range | None, layout: Layout, likelihood: Likelihood | None = None
    ) -> None:
        self.likelihood = likelihood or Likelihood()
        shape, span = layout.state_shape, layout.span
        self.whole, self.layout = settled is None, layout
        self.settled = settled = settled or Observation().settled(shape, span, None)
        self.channels = sorted(settled["channels"])
        self.frames = list(range(span, -1, -(settled["interval"] or span + 1)))[::-1]
        self.cells = torch.zeros(*shape, dtype=torch.bool)
        self.cells[self.channels] = True
        if settled["mask"] is not None:
            turns = torch.bincount(torch.tensor(settled["mask"]).long(), None, math.prod(shape) + 1)
            self.cells &= (turns.cumsum(0)[:-1] % 2 == 1).view(*shape)
        sigmas = torch.tensor(options("sigma", settled["sigma"]), dtype=torch.float64)
        self.sigma_range = torch.stack([sigmas.amin(0), sigmas.amax(0)])
        ranges = [isinstance(settled[name], Mapping) for name in ("spacing", "sensors")]
        self.scattered = bool(settled["sensors"] or settled["mask"])
        self.varies = (not torch.equal(*self.sigma_range), any(ranges))

    def __call__(self, states: Tensor, places: Tensor | None) -> Tensor:
        return states

    def predict(self, states: Tensor, places: Tensor | None) -> Tensor:
        return states

    def measure(self, states: Tensor, rng: np.random.Generator) -> Measurement:
        """A seed means the same on any device."""
        cases = len(states)
        if self.whole:
            return Measurement(states, states.new_zeros(cases, states.shape[2]))
        seen = self._allowed(draw(self.settled["spacing"], cases, rng))
        if self.settled["sensors"] is not None:
            free = (seen & ~states.isnan().all(1).cpu()).any(1).flatten(1)
            lots = torch.from_numpy(rng.random(free.shape)).masked_fill(~free, 2)
            last = draw(self.settled["sensors"], cases, rng)[:, None] - 1
            chosen = free & (lots <= lots.sort().values.gather(1, last))
            seen = seen & chosen.view(cases, 1, *seen.shape[2:])
        sigma = draw(self.settled["sigma"], cases, rng, whole=False).to(states)
        exact = Measurement(states.where(seen[:, None].to(states.device), torch.nan), sigma)
        return self.with_noise(exact, rng) if self.sigma_range.any() or self.noisy else exact

    def reaching(self, measurement: Measurement) -> Self:
        later = range(1, measurement.values.shape[1] - len(self.frames) + 1)
        frames = self.frames + [self.frames[-1] + frame for frame in later]
        return self._with_frames(frames) if later else self

    def until_end(self, measurement: Measurement) -> Measurement:
        return measurement._replace(values=measurement.values[:, : len(self.frames)])

    def read(self, y: Tensor, sigma: Any, like: Tensor) -> Measurement:
        """y is (cases, channels, *grid) at the end, or (cases, span + 1, ...) along the way.

        A record along the way may go on after the end, with every frame.
        """
        shape, y = self.layout.state_shape, y.detach().to(like)
        along = not self.whole and y.ndim == len(shape) + 2
        name = "end state" if self.whole else "measurement"
        frames = self.layout.span + 1
        if along and len(self.frames) > 1:
            frames = max(frames, y.shape[1])
        check_batch(y, [frames] * along + shape, name, gaps=True)
        values = y[:, None] if self.whole else self._as_trained(y if along else y[:, None], along)
        return Measurement(values, self._sigma(sigma, values))

    def read_table(self, source: Any, sigma: Any, like: Tensor) -> Measurement:
        """Each reading goes to its nearest cell."""
        from smdp.labels.readings import read_readings  # These import pandas.
        from smdp.labels.snapping import snap

        domain = self.table_domain()
        table = read_readings(source, domain, noise=sigma is None)
        values, noise, notes = snap(table, domain)
        for note in (*table.notes, *notes):
            say(note)
        if sigma is None and noise is not None:
            sigma = self.stated(torch.from_numpy(noise))
        return self.read(torch.from_numpy(values), sigma, like)

    def table_domain(self) -> Domain:
        along = len(self.frames) > 1
        return replace(
            self.layout.domain(along=along),
            measured=self.channels,
            later=self._most_later if along else 0,
            censors=None if self.likelihood.gaussian else self._censors,
        )

    def measured_channels(self) -> list[int]:
        return self.settled["channels"]

    def write(self, measurement: Measurement) -> Tensor:
        values = measurement.values
        if len(self.frames) == 1:
            return values[:, 0]
        full = values.new_full((len(values), self.frames[-1] + 1, *values.shape[2:]), torch.nan)
        full[:, self.frames] = values
        return full

    def stated(self, sigma: Tensor) -> Tensor:
        return sigma[:, self.settled["channels"]]

    def grouped(self, values: Tensor) -> Tensor:
        return values.movedim(1, 2).flatten(2)

    def spread_over(self, by_group: Tensor, values: Tensor) -> Tensor:
        return by_group.view(len(by_group), 1, -1, *[1] * len(self.layout.grid))

    def channel_of(self, measurement: Measurement) -> Tensor:
        order = self.settled["channels"]
        places = [order.index(c) if c in order else 0 for c in range(self.layout.channels)]
        return measurement.sigma.new_tensor(places).long().expand(measurement.sigma.shape)

    def name_of(self, measurement: Measurement, case: int, index: tuple[int, ...]) -> str:
        (frame, channel, *cell), domain = index, self.layout.domain(along=False)
        where = [f"frame {self.frames[frame]}"] * (len(self.frames) > 1)
        where += [f"{dim}={domain.ticks(a)[cell[a]]:.5g}" for a, dim in enumerate(domain.dims)]
        return f"channel {domain.name_of(channel)}" + f" at {', '.join(where)}" * bool(where)

    @property
    def sigma_bounds(self) -> Tensor:
        return self.sigma_range[:, self.settled["channels"]]

    def spec(self) -> dict[str, Any]:
        return dict(self.settled)

    def in_words(self, channels: Sequence[str]) -> str:
        if self.whole:
            return "the whole end state"
        settled = self.settled
        words = [listed([channels[channel] for channel in self.channels])]
        words += [f"{key}={settled[key]}" for key in ("sensors", "interval") if settled[key]]
        if settled["spacing"] != 1:
            words.append(f"spacing={settled['spacing']}")
        if settled["mask"] is not None:
            words.append("within a mask")
        least, most = self.sigma_bounds.aminmax()
        words.append(f"sigma={least:g} to {most:g}" if least < most else f"sigma={least:g}")
        if not self.likelihood.gaussian:
            words.append(f"likelihood={self.likelihood.in_words()}")
        return "; ".join(words)

    def unit(self, measurement: Measurement, std: Tensor) -> Tensor:
        return std[None]

    def with_sigma(self, sigma: Any) -> "GridOperator":
        """The same operator with another noise, given as to an `Observation`."""
        noise = Observation(self.settled["channels"], sigma=sigma)
        settled = noise.settled(self.layout.state_shape, self.layout.span, None)
        return GridOperator(
            {**self.settled, "sigma": settled["sigma"]}, self.layout, self.likelihood
        )

    def require_room(self, land: Tensor | None) -> None:
        """Raise unless every case gets the points that it asks for."""
        free = self._allowed(self._spacings()) & (True if land is None else ~land.cpu())
        room = int(free.any(1).reshape(len(free), -1).sum(1).min())
        if room < (most := max(options("sensors", self.settled["sensors"] or 1))):
            raise SmdpError(
                f"The observation needs {most} point(s), and its grid, spacing and mask leave "
                f"{room}."
            )

    def _as_trained(self, values: Tensor, along: bool) -> Tensor:
        """The frames and channels that the nets know. Other values are dropped, with a warning."""
        count = int((~values.isnan()).sum())
        if along:
            values = values[:, [*self.frames, *range(self.layout.span + 1, values.shape[1])]]
        else:
            earlier = (len(values), len(self.frames) - 1, *values.shape[2:])
            values = torch.cat([values.new_full(earlier, torch.nan), values], 1)
        if (seen := ~values.isnan()).sum() < count:
            warn(f"This model knows the frames {self.frames} only. It leaves out the others.")
        others = [c for c in range(values.shape[2]) if c not in self.channels]
        if seen[:, :, others].any():
            warn(
                f"This model was trained to measure the channels {self.channels} only. It leaves "
                "out the others. Set them to NaN, or train with another observation=."
            )
            values[:, :, others] = torch.nan
        if not self.has_nets:
            return values
        seen = ~values[:, : len(self.frames)].isnan()
        if (seen & ~self._allowed(self._spacings()).any(0).to(seen.device)).any():
            warn("Some points lie where no training case was measured. The spread may be wrong.")
        missed = ~self.grouped(seen).any(2)[:, self.channels]
        if missed.any() and not missed.all(1).any() and values.ndim > 3:
            warn("A channel that was always measured in training has no value in some case.")
        return values

    def _sigma(self, sigma: Any, values: Tensor) -> Tensor:
        cases, _, count = values.shape[:3]
        sigma = self.usual_sigma() if sigma is None else sigma
        noise = sigma_by_channel(sigma, count, self.settled["channels"])
        if noise.shape[:-1] not in ((), (1,), (cases,)):
            raise SmdpError(f"sigma has the shape {tuple(noise.shape)}, for {cases} cases.")
        if not self.whole:
            self.compare_sigma(noise, *self.sigma_range)
        return noise.to(values).expand(cases, count)

    def _censors(self, value: float, side: int, channel: int) -> bool:
        values = torch.full((1, len(self.frames), *self.layout.state_shape), value)
        sigma = self.spread_over(self.sigma_range[1:], values).to(values)
        return bool(self.likelihood.censors(values, sigma, side)[:, :, channel].any())

    def _spacings(self) -> Tensor:
        """Those that a case may draw. All beyond the grid's size give the same single point."""
        spacing = self.settled["spacing"]
        if isinstance(spacing, Mapping) and "low" in spacing:
            low, high = spacing["low"], min(spacing["high"], max(self.layout.grid))
            return torch.arange(low, max(low, high) + 1)
        return torch.tensor(options("spacing", spacing))

    def _allowed(self, spacings: Tensor) -> Tensor:
        allowed = self.cells.expand(len(spacings), *self.cells.shape)
        for axis, n in enumerate(allowed.shape[2:], start=2):
            shape = [n if a == axis else -1 if a == 0 else 1 for a in range(allowed.ndim)]
            allowed = allowed & (torch.arange(n) % spacings[:, None] == 0).view(shape)
        return allowed
