"""Trajectories in the order of their times, and the parts of a folder in the form of the first."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from smdp.data.readers.fields import Stored, View
from smdp.labels.alignment import Alignment, case_order, compare, time_factor
from smdp.labels.calendars import time_order
from smdp.labels.layout import Labels
from smdp.support.errors import SmdpError


class _Sorted(View):
    """The frames of `source` in the given order."""

    def __init__(self, source: Stored, times: np.ndarray, order: np.ndarray) -> None:
        super().__init__(source)
        self.order, self.times = order, times[order]
        if self.epoch is not None:
            self.epoch, self.times = self.epoch + self.times[0], self.times - self.times[0]
        self.notes.append("The frames are not stored in the order of their times, and are sorted.")

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        wanted = self.order[frames]
        if not wanted.size:
            return self.source.read(case, slice(0))
        if np.ptp(wanted) < 4 * len(wanted):  # Neighbours are read at once.
            block = self.source.read(case, slice(wanted.min(), wanted.max() + 1))
            return block[wanted - wanted.min()]
        return np.concatenate([self.source.read(case, slice(i, i + 1)) for i in wanted])

    def forcing(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self.source.forcing(case)[self.order[frames]]


def in_time_order(source: Stored) -> Stored:
    clock = (source.labels or {}).get("time") or {}
    order = time_order(source.times, clock.get("name", ""))
    if order is None or source.times is None or source.lengths is not None:
        return source
    return _Sorted(source, source.times, order)


class _Aligned(View):
    """`source` with the labels `reference`, and with its `cases` in the given order."""

    def __init__(
        self, source: Stored, alignment: Alignment, reference: Labels, cases: list[int]
    ) -> None:
        super().__init__(source)
        self.alignment, self.labels, self.cases = alignment, reference, cases
        self.shape = (*source.shape[:3], *(source.shape[3 + axis] for axis in alignment.axes))
        self.constants = alignment.apply_to_numbers(source.constants)
        parameters = alignment.apply_to_numbers(source.parameters)
        self.parameters = {name: values[cases] for name, values in parameters.items()}

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        values = self.source.read(self.cases[case], frames)
        return self.alignment.apply(values, self.alignment.channels)

    def context(self, case: int) -> np.ndarray | None:
        values = self.source.context(self.cases[case])
        return None if values is None else self.alignment.apply(values, self.alignment.context)


def like_the_first(path: Path, parts: Mapping[str, Stored]) -> dict[str, Stored]:
    """The parts of the folder `path`, each with the first one's order of cells and its units."""
    labelled = {name: part.labels for name, part in parts.items() if part.labels}
    result, doubts = dict(parts), []
    first, reference = next(iter(labelled.items()), ("", {}))
    for name, labels in list(labelled.items())[1:]:
        if (part := parts[name]).channel_names != parts[first].channel_names:
            continue  # Joining the parts refuses this, with a better message.
        try:
            alignment, factor = compare(labels, reference, first), time_factor(labels, reference)
        except SmdpError as error:
            raise SmdpError(f"{path / name} differs from {first}. {error}") from error
        doubts += [f"{path / name}: {doubt}" for doubt in alignment.doubts[:1]]
        if part.times is not None:
            part.times = factor * part.times
        cases = case_order(labels, reference) or list(range(len(part)))
        if alignment.changes or cases != sorted(cases):
            result[name] = _Aligned(part, alignment, reference, cases)
            changes = ", ".join(alignment.changes) or "reordered the cases"
            result[name].notes.append(f"To match {first}, in one or more files: {changes}.")
    if doubts:
        more = f" {len(doubts) - 1} more file(s) differ too." * (len(doubts) > 1)
        warnings.warn(doubts[0] + more, stacklevel=2)
    return result
