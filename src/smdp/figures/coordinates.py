"""The names, coordinates and units with which states are drawn."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from smdp.figures.text import shorten
from smdp.labels import Labels, default_labels, on_input_grid
from smdp.labels.alignment import positions_along
from smdp.support.errors import SmdpError

MAX_CHANNELS = 4


def units_of(attrs: Mapping[str, Any] | None) -> str:
    return shorten(str((attrs or {}).get("units") or ""), 16)


def with_units(name: str, units: str) -> str:
    return f"{shorten(name, 16)} ({units})".lstrip() if units else shorten(name, 16)


class Axis(NamedTuple):
    """An axis of a grid. `cells` has the position of each cell, in the data's own order."""

    name: str
    units: str
    cells: np.ndarray

    @property
    def label(self) -> str:
        return with_units(self.name, self.units)

    @property
    def centres(self) -> np.ndarray:
        return np.sort(self.cells)

    @property
    def edges(self) -> np.ndarray:
        return self._replace(cells=self.centres).at(np.arange(len(self.cells) + 1) - 0.5)

    def at(self, indices: np.ndarray) -> np.ndarray:
        """The positions of fractional indices, which may lie up to one cell beyond either end."""
        if len(self.cells) == 1:
            return self.cells + indices
        padded = np.pad(self.cells, 1, "reflect", reflect_type="odd")
        return np.interp(indices + 1, np.arange(len(padded)), padded)

    def place(self, position: float) -> str:
        return f"{shorten(self.name, 16)} = {position:.4g} {self.units}".strip()


class Coordinates:
    """Those of states (channels, *grid). Without `labels`, an axis counts its cells."""

    def __init__(
        self, labels: Labels | None, shape: Sequence[int], names: Sequence[str] | None = None
    ) -> None:
        channels, *grid = self.shape = tuple(shape)
        if names is not None and len(names) != channels:
            raise SmdpError(
                f"Got {len(names)} channel names for {channels} channels. Name each one, or none."
            )
        self.labels = labels = labels or default_labels(names, channels, len(grid))
        self.names = [about["name"] for about in labels["channels"]]
        self.units = [units_of(about["attrs"]) for about in labels["channels"]]
        self.time_units = units_of(labels["time"])
        self.axes = []
        for axis, size in enumerate(grid):
            dim = labels["grid"][axis] if axis < len(labels["grid"]) else f"axis {axis}"
            name, cells, attrs = positions_along(labels, dim) or (dim, np.arange(size), {})
            self.axes.append(Axis(name, units_of(attrs), cells.astype(float)))

    def label(self, channel: int) -> str:
        return with_units(self.names[channel], self.units[channel])

    def arranged(self, states: np.ndarray, spread: bool = False) -> np.ndarray:
        """A model's states (..., channels, *grid) in the labels' units, with every axis rising."""
        states = on_input_grid(self.labels, states, spread)
        for place, axis in enumerate(self.axes, start=-len(self.axes)):
            states = states.take(np.argsort(axis.cells), place)
        return states

    def obstacles(self, solid: np.ndarray) -> np.ndarray:
        """A mask (..., *grid) as (..., channels, *grid), arranged like the states."""
        masks = np.stack([solid.astype(np.float32)] * len(self.names), -len(self.shape))
        return self.arranged(masks, spread=True) != 0

    def stations(self, places: np.ndarray) -> np.ndarray:
        """The positions (readings, axes) of `places`, whose last columns are fractional cells."""
        positions = places[:, 2:].astype(float)
        for column, axis in zip(positions.T, self.axes, strict=True):
            # On a periodic axis, a station beyond the last cell lies before the first.
            column[:] = axis.at((column + 0.5) % len(axis.cells) - 0.5)
        return positions

    def planes(self, known: np.ndarray) -> list[tuple[str, tuple[int | slice, ...], list[Axis]]]:
        """The name, the index and the axes of each slice to show, or of the grid if it is flat.

        Across each axis, it is the slice nearest the middle of those with the most `known` cells.
        """
        if known.ndim < 3:
            return [("", (slice(None),) * known.ndim, self.axes)]
        places, planes = [], []
        for axis, n in enumerate(known.shape):
            counts = np.moveaxis(known, axis, 0).reshape(n, -1).sum(axis=1)
            places.append(int(np.argmax(n * counts - np.abs(np.arange(n) - n // 2))))
        for across, shown in ((2, (0, 1)), (1, (0, 2)), (0, (1, 2))):
            cut = tuple(slice(None) if axis in shown else at for axis, at in enumerate(places))
            name = self.axes[across].place(self.axes[across].centres[places[across]])
            planes.append((name, cut, [self.axes[axis] for axis in shown]))
        return planes
