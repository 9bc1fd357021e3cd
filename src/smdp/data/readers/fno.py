"""The FNO benchmark: `u` (N, x, y, T) at the times `t`, and `a` (N, x, y) at t = 0."""

import numpy as np

from smdp.data.readers.archive import Archive, Keys, Reversed
from smdp.data.readers.fields import Field, FieldTrajectories, Stored, read_vector


class _WithFirstFrame(Stored):
    """The frame `first`, and then the frames of `rest`."""

    def __init__(self, first: Field, rest: Stored) -> None:
        self.first, self.rest, self.layout = first, rest, rest.layout + ", with a as t = 0"
        self.shape = (len(rest), 1 + rest.shape[1], *rest.shape[2:])
        self.times = None if rest.times is None else np.insert(rest.times, 0, 0.0)

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        case, wanted = range(len(self))[case], range(self.shape[1])[frames]
        later = wanted[1:] if 0 in wanted else wanted
        shifted = slice(later[0] - 1, later[-1], later.step) if later else slice(0)
        values = self.rest.read(case, shifted)
        return np.concatenate([self.first.read(case), values]) if 0 in wanted else values


def read_fno(archive: Archive, keys: Keys) -> Stored | None:
    if keys not in ((), ("u",)) or "a" not in archive or "u" not in archive:
        return None
    if archive.arrays["u"].ndim != 4:
        return None
    a, u = archive["a"], archive["u"]
    times = read_vector(archive, "t") if "t" in archive else None
    if archive.format == "HDF5" and a.shape == u.shape[1:] and a.shape != u.shape[:3]:
        a, u = Reversed(a), Reversed(u)  # MATLAB 7.3 data, copied without MATLAB's marks.
    if a.shape != u.shape[:3] or (times is not None and len(times) != u.shape[3]):
        return None
    first = Field(a, "nxy")
    rest = FieldTrajectories([Field(u, "nxyt")], archive.describe("u", "nxyt", "FNO"), times)
    # Some derived sets keep t = 0 in u as well.
    if times is None:
        repeated = np.array_equal(first.read(0), rest.read(0, slice(1)))
    else:
        repeated = times[0] == 0
    return rest if repeated else _WithFirstFrame(first, rest)
