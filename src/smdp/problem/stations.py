"""Stations: readings at any place and any time, each with its own noise."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Generator, Tensor

from smdp.labels.domain import FRAME_TOLERANCE, Domain, locate_places, place_columns
from smdp.problem.correlated_noise import CorrelatedLikelihood
from smdp.problem.declared_noise import NoiseFunction, likelihood_of
from smdp.problem.interpolation import interpolate
from smdp.problem.layout import Layout
from smdp.problem.observation import channel_indices, sigma_by_channel
from smdp.problem.operator import Measurement, ObservationOperator
from smdp.problem.ranges import Range, draw, options, plain
from smdp.problem.station_tables import for_correlated_errors, packed
from smdp.problem.thinning import thinned
from smdp.support.console import say
from smdp.support.errors import SmdpError, require_count, require_number, warn

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_READINGS = 10**6
_DENSER = 1.25  # than in training, which a net still understands
_EVEN = 1e-3  # Steps that differ by less are even, and rounded as they were stored.


class Stations(ObservationOperator):
    """Readings between the cells and between the frames, interpolated: y = x(place, t) + σ ε.

    A measurement is a table with a column for each coordinate, `t` and `value`, and optionally
    `sigma`, `case`, `channel` and `station`. Places and times are in the training data's
    coordinates. Readings may also lie after the end, where the correction fits them.
    `count`, `readings` and `sigma` also take a range, as in `Observation`.

    Args:
        count: that many stations, placed anew for each training case.
        places: fixed places instead, as rows of coordinates or as a table with their columns.
        readings: how many each station takes of each channel.
        times: (first, last), between which the readings are at random times. None is the end.
        channels: those that are measured, by index or name. None is all.
        sigma: the noise in the state's units, drawn for each station. It may be one for each of
            `channels`, in that order.
        likelihood: any other noise than Gaussian, as for an `Observation`.
        correlation_time: τ, in the data's unit of time. Two Gaussian errors at one place and of
            one channel have the correlation exp(−|Δt| / τ). None is independent errors.

    Example:
        >>> import smdp
        >>> smdp.Stations(count=16, readings=4, times=(0.25, 1.0), sigma=0.02).spec()["count"]
        16

    The grid and the frames must resolve the field, or the interpolation errs by more than σ.
    """

    runs_on_host = True
    channels: list[int]
    window: tuple[float, float]  # the first and the last frame at which training reads
    fixed: np.ndarray | None  # (stations, axes), in cells
    _steps_by_device: dict[tuple[torch.device, torch.dtype], list[Tensor | None]]

    def __init__(
        self,
        count: int | Range | None = None,
        places: Any = None,
        readings: int | Range = 1,
        times: Sequence[float] | None = None,
        channels: Sequence[int | str] | None = None,
        sigma: Any = 0.0,
        likelihood: NoiseFunction | str | None = None,
        correlation_time: float | None = None,
    ) -> None:
        if (count is None) == (places is None):
            raise SmdpError("Stations needs either count= or places=, and not both.")
        if hasattr(places, "columns"):
            vars(self)["_made_by"]["places"] = places = places.to_dict("list")
        self.count, self.readings, self.times = plain(count), plain(readings), plain(times)
        self.places, self.chosen, self.sigma = plain(places), plain(channels), plain(sigma)
        for name, value in (
            ("count", 1 if count is None else self.count),
            ("readings", self.readings),
        ):
            for number in options(name, value):
                require_count(f"observation.{name}", number, maximum=_MOST_READINGS)
        if self.times is not None and np.shape(self.times) != (2,):
            raise SmdpError(f"observation.times must be (first, last), not {times!r}.")
        if self.times is None and self.readings != 1:
            raise SmdpError("Several readings at a station need times=(first, last).")
        self.likelihood = likelihood_of(likelihood)
        self.correlation_time = plain(correlation_time)
        if correlation_time is not None:
            require_number("observation.correlation_time", self.correlation_time)
            if likelihood is not None:
                raise SmdpError("correlation_time= is for Gaussian errors. Leave out likelihood=.")

    def settle(self, layout: Layout) -> Self:
        settled = super().settle(layout)
        settled.channels = channel_indices(self.chosen, layout.channels, layout.channel_names)
        settled.frames = [layout.span] if self.times is None else list(range(layout.span + 1))
        settled._steps_by_device = {}
        settled.window = settled._window()
        settled.fixed = None if self.places is None else settled._cells(self.places)
        if self.correlation_time:
            settled.likelihood = CorrelatedLikelihood(self.correlation_time / layout.dt)
        if settled.likelihood.gaussian and not settled.sigma_bounds.all():
            raise SmdpError("Stations needs a sigma above 0, as a real reading has some noise.")
        return settled

    def __call__(self, states: Tensor, places: Tensor | None) -> Tensor:
        """`places` is (cases, readings, 2 + axes): the channel, the frame and the cell."""
        assert places is not None
        return interpolate(states, places, self.layout.periodic, self._steps(places))

    def predict(self, states: Tensor, places: Tensor | None) -> Tensor:
        return self(states, places)

    def reaching(self, measurement: Measurement) -> Self:
        frames = _places(measurement)[..., 1].where(~measurement.values.isnan(), 0)
        last = math.ceil(float(frames.max()) - FRAME_TOLERANCE)
        return self._with_frames(range(last + 1)) if last > self.layout.span else self

    def until_end(self, measurement: Measurement) -> Measurement:
        places = _places(measurement).clone()
        unseen = measurement.values.isnan() | (places[..., 1] > self.layout.span + FRAME_TOLERANCE)
        places[..., 1].clamp_(max=self.layout.span)
        seen = Measurement(
            measurement.values.masked_fill(unseen, torch.nan), measurement.sigma, places
        )
        most = max(1, int((~unseen).sum(1).max()))
        slots = unseen.int().argsort(stable=True, dim=1)[:, :most]
        cases = torch.arange(len(slots), device=slots.device)[:, None]
        return seen.map(lambda x: x[cases, slots])

    def measure(self, states: Tensor, rng: np.random.Generator) -> Measurement:
        """The readings are ordered by station, then by time, then by channel."""
        cases, grid = len(states), np.array(self.layout.grid)
        counts = draw(self.count if self.fixed is None else len(self.fixed), cases, rng).numpy()
        stations, channels = counts.max(), len(self.channels)
        each = draw(self.readings, cases * stations, rng).numpy().reshape(cases, stations)
        shape = (cases, stations, each.max(), channels)
        extent = grid - np.logical_not(self.layout.periodic)
        cells = (
            rng.random((cases, stations, len(grid))) * extent if self.fixed is None else self.fixed
        )
        places = np.empty((*shape, 2 + len(grid)))
        places[..., 0] = self.channels
        places[..., 1] = rng.uniform(*self.window, shape[:3])[..., None]
        places[..., 2:] = cells[..., None, None, :]
        sigma = draw(self._sigmas, cases * stations, rng, whole=False).view(cases, stations, 1, -1)
        used = (np.arange(stations) < counts[:, None]) * each
        used = torch.from_numpy(np.arange(shape[2]) < used[..., None])[..., None].expand(shape)
        where = torch.from_numpy(places).flatten(1, 3).to(states)
        values = self(states, where).where(used.flatten(1).to(states.device), torch.nan)
        return self.with_noise(
            Measurement(values, sigma.expand(shape).flatten(1).to(states), where), rng
        )

    def read(self, y: Tensor, sigma: Any, like: Tensor) -> Measurement:
        columns = ", ".join([*self.domain.dims, "t", "value", "sigma"])
        raise SmdpError(f"This model takes a DataFrame or a file with the columns {columns}.")

    def read_table(self, source: Any, sigma: Any, like: Tensor) -> Measurement:
        from smdp.labels.readings import read_readings  # It imports pandas.

        table = read_readings(source, self.domain, noise=sigma is None)
        for note in table.notes:
            say(note)
        frames = np.full(len(table.value), self.layout.span) if table.frame is None else table.frame
        early = np.abs(frames - np.mean(self.window)) > np.ptp(self.window) / 2 + FRAME_TOLERANCE
        later = frames > self.layout.span + FRAME_TOLERANCE
        early &= ~later
        faults = {
            "is of a channel that training never measured": ~np.isin(table.channel, self.channels),
            "is before the end, and training had no times=": early & (self.times is None),
        }
        for fault, rows in faults.items():
            if rows.any():
                raise table.error(rows.argmax(), f"the reading {fault}.")
        if early.any() and self.has_nets:
            first = table.table.row(table.row[early.argmax()])
            warn(
                f"{early.sum()} reading(s), such as {first}, lie outside the "
                f"times {self.times} of training. The spread may be wrong."
            )
        noise = table.sigma
        if noise is None or sigma is not None:
            stated = self._by_state_channel(self.usual_sigma() if sigma is None else sigma)
            if stated.ndim > 1 or (self.likelihood.gaussian and not stated[self.channels].all()):
                raise SmdpError("sigma= is a number above 0 here. Use a column sigma for more.")
            noise = stated.numpy()[table.channel]
        bounds = self._by_state_channel(self.sigma_bounds)[:, table.channel]
        self.compare_sigma(torch.from_numpy(noise), *bounds)
        if self.has_nets:
            self._compare_count(np.bincount(table.case[~later], minlength=len(table.cases)))
        table = replace(table, frame=frames, sigma=noise)
        return packed(for_correlated_errors(table) if self.correlation_time else table, like)

    def write(self, measurement: Measurement) -> "DataFrame":
        from pandas import DataFrame

        values, sigma, places = (x.cpu().double().numpy() for x in measurement)  # type: ignore[union-attr]
        case, slot = np.nonzero(~np.isnan(values))
        places, domain = places[case, slot], self.domain
        table = DataFrame({"case": case, "t": self._times(places[:, 1])})
        for axis, dim in enumerate(domain.dims):
            table[dim] = self._coordinates(places[:, 2 + axis], axis)
        if self.layout.channels > 1:
            table["channel"] = [domain.name_of(int(channel)) for channel in places[:, 0]]
        station = table.groupby(["case", *domain.dims], sort=False).ngroup()
        table.insert(1, "station", station - station.groupby(case).transform("min"))
        if domain.clock.get("origin") is not None:
            table.attrs["units"] = {"t": domain.time_unit}
        table = table.assign(value=values[case, slot], sigma=sigma[case, slot])
        # A declared likelihood may need no sigma, and a table's has to be above 0.
        return table if table["sigma"].all() else table.drop(columns="sigma")

    def with_sigma(self, sigma: Any) -> Self:
        changed = copy.copy(self)
        changed.sigma = plain(sigma)
        return changed.settle(self.layout)

    def as_in_training(self, measurement: Measurement, rng: Generator) -> Measurement:
        return thinned(measurement, *self._most_seen(), rng)

    def grouped(self, values: Tensor) -> Tensor:
        return values[..., None]

    def unit(self, measurement: Measurement, std: Tensor) -> Tensor:
        return std[_places(measurement)[..., 0].long()]

    def frame_of(self, measurement: Measurement) -> Tensor:
        return (_places(measurement)[..., 1].round().long() - self.frames[0]).clamp(min=0)

    def series(self, measurement: Measurement, case: int) -> tuple[np.ndarray, np.ndarray]:
        places = _places(measurement)[case].cpu().numpy()
        station = np.unique(np.delete(places, 1, axis=1), axis=0, return_inverse=True)[1]
        return station.ravel(), places[:, 1]

    def channel_of(self, measurement: Measurement) -> Tensor:
        channel = _places(measurement)[..., 0]
        return (channel[..., None] == channel.new_tensor(self.channels)).long().argmax(-1)

    def name_of(self, measurement: Measurement, case: int, index: tuple[int, ...]) -> str:
        channel, frame, *cells = _places(measurement)[case][index].cpu().double().numpy()
        domain, names = self.domain, [f"t={self._times(frame):.4g}"]
        names += [
            f"{dim}={self._coordinates(cells[i], i):.4g}" for i, dim in enumerate(domain.dims)
        ]
        return f"channel {domain.name_of(int(channel))} at {', '.join(names)}"

    def table_domain(self) -> Domain:
        return self.domain

    @property
    def domain(self) -> Domain:
        """What its tables are read by."""
        domain, along = self.layout.domain(along=True), self.times is not None
        return replace(
            domain,
            times=self.layout.data_times,
            along=along,
            measured=self.channels,
            later=self._most_later,
            censors=None if self.likelihood.gaussian else self._censors,
        )

    @property
    def sigma_bounds(self) -> Tensor:
        return torch.stack(torch.tensor(options("sigma", self._sigmas)).double().aminmax(dim=0))

    @property
    def _sigmas(self) -> Range:
        """The range of the noise, with a value for each measured channel."""

        def each(sigma: Any) -> list[float]:
            return self._by_state_channel(sigma)[self.channels].tolist()

        options("sigma", given := self.sigma)
        given = given if isinstance(given, Mapping) else {"among": [given]}
        return {key: [*map(each, v)] if key == "among" else each(v) for key, v in given.items()}

    def _by_state_channel(self, sigma: Any) -> Tensor:
        return sigma_by_channel(sigma, self.layout.channels, self.channels)

    def _censors(self, value: float, side: int, channel: int) -> bool:
        sigma = self._by_state_channel(self.sigma_bounds)[1, channel].float()
        return bool(self.likelihood.censors(torch.tensor([[value]]), sigma, side))

    def _window(self) -> tuple[float, float]:
        layout = self.layout
        if self.times is None:
            return layout.span, layout.span
        margin, (first, last) = FRAME_TOLERANCE * layout.dt, layout.data_times[[0, -1]]
        for time in self.times:
            require_number("observation.times", time, first - margin, last + margin)
        frames = (np.sort(self.times) - first) / layout.dt
        return tuple(frames.clip(0, layout.span))

    def _cells(self, places: Any) -> np.ndarray:
        from pandas import DataFrame

        from smdp.labels.headers import from_frame

        domain = self.domain
        try:
            frame = DataFrame(places, columns=None if isinstance(places, dict) else domain.dims)
        except ValueError as error:
            raise SmdpError(
                f"places needs a row of ({', '.join(domain.dims)}) a station."
            ) from error
        return locate_places(table := from_frame(frame), place_columns(table, domain), domain)[0]

    def _steps(self, like: Tensor) -> list[Tensor | None]:
        """For each uneven axis, the distances between its cells. They go to a device only once."""
        key = (like.device, like.dtype)
        if key not in self._steps_by_device:
            steps = map(self.domain.steps, range(len(self.layout.grid)))
            self._steps_by_device[key] = [
                torch.from_numpy(x / x.mean()).to(like) if np.ptp(x) > _EVEN * x.mean() else None
                for x in steps
            ]
        return self._steps_by_device[key]

    def _times(self, frames: Any) -> Any:
        return self.layout.data_times[0] + self.layout.dt * frames

    def _coordinates(self, cells: Any, axis: int) -> Any:
        ticks, seam = self.domain.ticks(axis), self.domain.steps(axis)[-1]
        ticks = np.append(ticks, ticks[-1] + np.copysign(seam, ticks[-1] - ticks[0]))
        return np.interp(cells, np.arange(len(ticks)), ticks)

    def _sizes(self, extreme: Callable[[list[int]], int]) -> tuple[int, int]:
        """The `min` or `max` of the stations in training, and of the readings of each."""
        stations = options("count", self.count if self.fixed is None else len(self.fixed))
        return extreme(stations), extreme(options("readings", self.readings)) * len(self.channels)

    def _most_seen(self) -> tuple[int, int]:
        """The stations, and the readings of each, to which a net's record is thinned."""
        stations, each = self._sizes(max)
        return math.ceil(_DENSER * stations), each

    def _compare_count(self, counts: np.ndarray) -> None:
        fewest, most = (math.prod(self._sizes(extreme)) for extreme in (min, max))
        if counts.max() > math.prod(self._most_seen()):
            say(
                f"Training had {most} readings a case, so the net sees random parts of this record."
            )
        if counts.min() < fewest / 3 or counts.max() > 4 * most:
            warn(
                f"The cases have {counts.min()} to {counts.max()} readings, where training had "
                f"{fewest} to {most}. The spread may be wrong."
            )


def _places(measurement: Measurement) -> Tensor:
    assert measurement.places is not None
    return measurement.places
