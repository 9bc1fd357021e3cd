"""The shape, the times and the names of a model's trajectories."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smdp.labels.domain import Domain
from smdp.labels.layout import Labels, default_labels, with_coordinates
from smdp.support.errors import require_count


@dataclass
class Layout:
    """
    Attributes:
        state_shape: (channels, *grid).
        dt: the time from one frame to the next.
        span: the frames from the initial state to the end state.
        substeps: the solver's steps in a frame.
        timeless: the nets see no time, so the model goes back any number of frames.
        periodic: for each grid axis, whether it wraps around.
        land: whether some cells are missing at all times.
        blanks: whether some values hold nothing to recover, as land or a constant channel does.
        context_shape: (channels, *grid) of the context that the nets see. It is the user's
            context, then a channel for each parameter, then the land, and then for each of the
            span + 1 frames a channel for each forcing.
        parameters: the training range of each number or field that a case comes with, by name.
        integers: those of them that are whole numbers. A Simulator gets them as ints.
        unknown: those of them that are inferred, and "sigma" if the noise level is.
        context_names, coordinates, labels: those of the training data, with which labelled inputs
            are compared; see `smdp.labels`.
        forcing: the training range of each known input that changes in time, by name.
        fields: the parameters and the forcing that have a value in each cell.
        timed: the solver reads the time.
        known_start: all training cases have the same initial state, so only parameters are unknown.
    """

    state_shape: list[int]
    dt: float
    span: int
    substeps: int = 1
    start_time: float = 0.0
    timeless: bool = False
    periodic: list[bool] = field(default_factory=list)
    land: bool = False
    blanks: bool = False
    context_shape: list[int] | None = None
    parameters: dict[str, list[float]] = field(default_factory=dict)
    unknown: list[str] = field(default_factory=list)
    channel_names: list[str] | None = None
    context_names: list[str] | None = None
    coordinates: dict[str, list[float]] | None = None
    labels: dict[str, Any] | None = None
    integers: list[str] = field(default_factory=list)
    forcing: dict[str, list[float]] = field(default_factory=dict)
    fields: list[str] = field(default_factory=list)
    timed: bool = False
    known_start: bool = False

    def __post_init__(self) -> None:
        require_count("span", self.span)
        require_count("substeps", self.substeps)

    @property
    def channels(self) -> int:
        return self.state_shape[0]

    @property
    def grid(self) -> list[int]:
        return self.state_shape[1:]

    @property
    def end_time(self) -> float:
        return self.start_time + self.span * self.dt

    @property
    def inferred(self) -> list[str]:
        """The unknown parameters of the physics, which the noise level is not."""
        return [name for name in self.unknown if name in self.parameters]

    @property
    def context_channels(self) -> int:
        return (self.context_shape or [0])[0]

    @property
    def given_context(self) -> int:
        """The channels of the context that the user passes."""
        return self.context_over(0) - len(self.parameters) - self.land

    @property
    def forced(self) -> bool:
        """Whether one step differs from the next, so that a run cannot be shifted in time."""
        return bool(self.forcing) or self.timed

    def first_forcing_frame(self, back: int) -> int:
        """Where a caller's forcing begins, if the inversion goes back so many frames.

        Excerpts have no initial state but the one that is asked for.
        """
        return self.span - back if self.timeless else 0

    def context_over(self, frames: int) -> int:
        """The channels of a context that has the forcing of so many frames."""
        return self.context_channels - (self.span + 1 - frames) * len(self.forcing)

    @property
    def data_times(self) -> np.ndarray:
        """The frames' times on the training data's own clock, if all its cases share one."""
        first = ((self.labels or {}).get("time") or {}).get("first")
        first = self.start_time if first is None or self.timeless else first
        return first + self.dt * np.arange(self.span + 1)

    def channel_of(self, parameter: str) -> int:
        """The channel of the context that holds this parameter."""
        return self.given_context + list(self.parameters).index(parameter)

    def training_labels(self) -> Labels:
        """The labels of the training data. Earlier models stored at most the coordinates."""
        labels = default_labels(self.channel_names, self.state_shape[0], len(self.state_shape) - 1)
        if self.labels and not self.labels["named"]:  # The physics may have named the channels.
            pairs = zip(labels["channels"], self.labels["channels"], strict=True)
            channels = [named | {"attrs": stored["attrs"]} for named, stored in pairs]
            return self.labels | {"channel": labels["channel"], "channels": channels}
        if self.labels:
            return self.labels
        return with_coordinates(labels, self.coordinates) if self.coordinates else labels

    def domain(self, along: bool) -> Domain:
        """What a table is read by. `along` says whether the model takes readings before the end."""
        labels = self.training_labels()
        clock = labels["time"] or {}
        return Domain(
            self.state_shape,
            self.channel_names,
            self.coordinates,
            times=self.start_time + self.dt * np.arange(self.span + 1) if along else None,
            periodic=self.periodic,
            labels=labels,
            time_unit=clock.get("units") or "",
            start_date=None if self.timeless else clock.get("origin"),
        )
