"""Trajectories that are stored in several parts: the files of a folder, or the groups of a file."""

from bisect import bisect_right
from collections.abc import Mapping
from itertools import accumulate
from pathlib import Path

import numpy as np

from smdp.data.readers.archive import NOT_USED, unused_names, unused_note
from smdp.data.readers.fields import Stored, same_steps
from smdp.labels.calendars import months_apart
from smdp.support.errors import SmdpError

_OPEN_PARTS = 16


class _Parts(Stored):
    """Parts that hold the same kind of state. Only those read last stay open, or loaded."""

    def __init__(self, path: Path, parts: Mapping[str, Stored], layout: str) -> None:
        self.names, self.parts = list(parts), list(parts.values())
        self.recent: list[Stored] = []
        self.adopt(first := self.parts[0])
        self.layout = layout
        expected = _traits(first)
        for name, part in parts.items():
            for what, found in _traits(part).items():
                if found != expected[what]:
                    raise SmdpError(
                        f"{path}: {name} has {what} {found}, but {self.names[0]} has "
                        f"{expected[what]}. Make them alike, or merge them if each is a field."
                    )
        notes = dict.fromkeys(note for part in self.parts for note in part.notes)
        self.notes = [note for note in notes if not note.startswith(NOT_USED)]
        self.unused = unused_names(notes)

    def part(self, index: int) -> Stored:
        if (part := self.parts[index]) not in self.recent:
            self.recent.append(part)
            if len(self.recent) > _OPEN_PARTS:
                self.recent.pop(0).release()
        return part

    def release(self) -> None:
        while self.recent:
            self.recent.pop().release()


def _traits(part: Stored) -> dict[str, object]:
    context = getattr(part.context(0), "shape", "none")
    part.release()
    return {
        "(channels, *grid) =": part.shape[2:],
        "the channels": part.channel_names or "unnamed",
        "the context": (context, *(part.context_names or ())),
        "the parameters": sorted(part.parameters),
    }


class Joined(_Parts):
    """The cases of `parts`, one part after another. Their keys name them in messages."""

    def __init__(self, path: Path, parts: Mapping[str, Stored], layout: str) -> None:
        super().__init__(path, parts, layout)
        longest = max(parts, key=lambda name: parts[name].shape[1])
        self.times = parts[longest].times
        usual = months_apart(self.times, parts[longest].epoch)
        for name, part in parts.items():
            months = usual and months_apart(part.times, part.epoch) == usual
            if not (months or same_steps(self.times, part.times)):
                raise SmdpError(
                    f"{path}: {name} and {longest} differ in their time steps. "
                    "Save every trajectory with the same steps."
                )
        counts = [len(part) for part in self.parts]
        self.starts = list(accumulate(counts, initial=0))
        self.shape = (self.starts[-1], *parts[longest].shape[1:])
        own = [[p.shape[1]] * len(p) if p.lengths is None else p.lengths for p in self.parts]
        lengths = np.concatenate(own)
        self.lengths = lengths if len(set(lengths)) > 1 else None
        self.parameters = {
            name: np.concatenate([part.parameters[name] for part in self.parts])
            for name in self.parameters
        }
        for name in list(self.constants):
            values = np.array([part.constants.get(name, np.nan) for part in self.parts])
            if np.isfinite(values).all() and len(set(values)) > 1:
                self.parameters[name] = np.repeat(values, counts)
                del self.constants[name]
        unused = (n for n in self.unused if n.rpartition("/")[2] not in self.parameters)
        self.notes += unused_note(unused)

    def locate(self, case: int) -> tuple[int, int]:
        """The part that holds `case`, and the case's index within it."""
        case = range(len(self))[case]
        part = bisect_right(self.starts, case) - 1
        return part, case - self.starts[part]

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        part, case = self.locate(case)
        return self.part(part).read(case, frames)

    def context(self, case: int) -> np.ndarray | None:
        part, case = self.locate(case)
        return self.part(part).context(case)

    def name_of(self, case: int) -> str:
        return f"case {case} ({self.names[self.locate(case)[0]]})"


class Chained(_Parts):
    """The frames of `parts`, which hold the same cases, one part after another."""

    def __init__(self, path: Path, parts: Mapping[str, Stored], layout: str) -> None:
        super().__init__(path, parts, layout)
        self.starts = list(accumulate((part.shape[1] for part in self.parts), initial=0))
        self.shape = (len(self), self.starts[-1], *self.shape[2:])
        times = [p.times + (p.epoch or 0) for p in self.parts if p.times is not None]
        self.times = np.concatenate(times) - (self.epoch or 0) if len(times) == len(parts) else None
        self.notes += unused_note(self.unused)

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        wanted = range(self.shape[1])[frames]
        pieces = []
        while wanted:
            part = bisect_right(self.starts, wanted[0]) - 1
            start = self.starts[part]
            within = slice(wanted.start - start, wanted.stop - start, wanted.step)
            pieces.append(self.part(part).read(case, within))
            wanted = wanted[len(pieces[-1]) :]
        return np.concatenate(pieces or [self.part(0).read(case, slice(0))])

    def context(self, case: int) -> np.ndarray | None:
        return self.part(0).context(case)
