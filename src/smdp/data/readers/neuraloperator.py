"""neuraloperator's time-dependent sets: `y` (N, T, *grid), whose first frames `x` repeats."""

import numpy as np

from smdp.data.readers.archive import Archive, Keys
from smdp.data.readers.fields import Field, FieldTrajectories, Stored


def read_neuraloperator(archive: Archive, keys: Keys) -> Stored | None:
    if keys not in ((), ("y",)) or "x" not in archive or "y" not in archive:
        return None
    x, y = archive.arrays["x"], archive.arrays["y"]
    if y.ndim not in (3, 4) or x.shape != (y.shape[0], *y.shape[2:]):
        return None
    # The names alone prove nothing: many files call their inputs x and their targets y.
    starts = archive["y"].read(slice(4), slice(1))[:, 0]
    known = np.isfinite(starts)
    if not np.allclose(archive["x"].read(slice(4))[known], starts[known], rtol=1e-4, atol=0):
        return None
    axes = "ntxy"[: y.ndim]
    return FieldTrajectories([Field(y, axes)], archive.describe("y", axes, "neuraloperator"))
