"""Checking the arrays that a figure is given, and making them safe to draw."""

from collections.abc import Sequence

import numpy as np

from smdp.errors import SmdpError
from smdp.report.text import for_figure

MAX_CHANNELS = 4
# A larger value has diverged, and would overflow when squared or given tick marks.
HUGE = 1e30


def require_shape(name: str, array: np.ndarray | None, shape: Sequence[int | str]) -> None:
    """Check an array, if given. A string in `shape` names an axis of any length but zero."""
    if array is None:
        return
    fits = array.ndim == len(shape) and all(
        isinstance(wanted, str) or wanted == size
        for wanted, size in zip(shape, array.shape, strict=True)
    )
    if not fits or array.size == 0:
        raise SmdpError(
            f"Cannot draw {name} of shape {array.shape}. "
            f"Pass a non-empty array of shape ({', '.join(map(str, shape))})."
        )


def drawable(array: np.ndarray) -> np.ndarray:
    """`array` in float64, with NaN wherever it has diverged."""
    array = np.asarray(array, dtype=np.float64)
    return np.where(np.abs(array) < HUGE, array, np.nan)


def finite_values(*arrays: np.ndarray) -> np.ndarray:
    """The finite values of all `arrays`, flat; a lone zero if there are none."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    return values if values.size else np.zeros(1)


def middle_slice(array: np.ndarray, leading: int) -> np.ndarray:
    """Cut the grid, which follows `leading` axes, down to at most (x, y)."""
    while array.ndim > leading + 2:
        array = array[..., array.shape[-1] // 2]
    return array


def channel_labels(names: Sequence[str] | None, channels: int) -> list[str]:
    """A label for each channel that is drawn. A lone channel without a name needs none."""
    if names is None:
        return [f"channel {c}" for c in range(channels)][:MAX_CHANNELS] if channels > 1 else [""]
    if len(names) != channels:
        raise SmdpError(
            f"Got {len(names)} channel names for {channels} channels. Name each one, or none."
        )
    return [for_figure(name, 16) for name in names[:MAX_CHANNELS]]


def omissions(channels: int, grid: Sequence[int]) -> list[str]:
    """Notes on the parts of a state that a figure leaves out."""
    notes = []
    if channels > MAX_CHANNELS:
        notes.append(f"first {MAX_CHANNELS} of {channels} channels")
    if len(grid) > 2:
        notes.append(f"middle slice of a {'×'.join(map(str, grid))} grid")
    return notes
