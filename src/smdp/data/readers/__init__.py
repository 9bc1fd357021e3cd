"""Reading the files that users bring, by content rather than by name.

A `*_file` module reduces a format to named arrays (an `Archive`), or to an xarray Dataset. A layout
module, such as `fno`, `plain` or `dataset`, says which of them hold trajectories and what their
axes are. xarray and pandas are imported when a file needs them.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from smdp.data.readers.aligned import in_time_order
from smdp.data.readers.archive import as_keys
from smdp.data.readers.checks import Gaps, check_finite, frame_spacing, without_round_off
from smdp.data.readers.dataset import read_dataset
from smdp.data.readers.end_states import EndStates, read_end_states
from smdp.data.readers.folder import read_path
from smdp.data.readers.forcing import with_field_parameters, with_forcing
from smdp.data.readers.table import read_table
from smdp.data.readers.xarray_file import Group
from smdp.data.trajectories import ArrayTrajectories, Trajectories
from smdp.labels.columns import is_clock
from smdp.labels.decoding import decoded, is_xarray
from smdp.labels.dimensions import LETTERS, fault_of_axes
from smdp.labels.headers import from_frame
from smdp.labels.missing import IntegerMarkers
from smdp.support.errors import SmdpError
from smdp.support.files import user_path

__all__ = [
    "EndStates",
    "Gaps",
    "check_finite",
    "frame_spacing",
    "open_trajectories",
    "read",
    "read_end_states",
]


def read(
    source: Any,
    key: str | Sequence[str] | None = None,
    axes: str | None = None,
    forcing: str | Sequence[str] | None = None,
) -> Trajectories:
    """The trajectories (cases, time, channels, *grid) in `source`.

    `source` is a file or folder, an xarray Dataset or DataArray, a DataFrame, an array or tensor in
    that order, or trajectories. `key` picks an array, or lists the channels. `axes` names the
    stored axes, as in "nxyt": n cases, t time, c channels, x, y and z grid. It sets a benchmark's
    layout aside. `forcing` names the variables that are known inputs, and no part of the state.

    The result is lazy. It has `shape`, `times`, `channel_names`, `parameters` and `layout`, and
    `read(case)`, `context(case)` and `forcing(case)` give arrays. Gaps are NaN.

    Example:
        >>> import numpy as np, smdp
        >>> smdp.read(np.zeros((10, 16, 5)), axes="nxt").shape
        (10, 5, 1, 16)

    Where a file does not name its axes, they are inferred from the values: read `layout`.
    """
    keys, axes = as_keys(key), None if axes is None else str(axes)
    if isinstance(forcing, Mapping):
        raise SmdpError("forcing= lists the names of variables in the source, without values.")
    forced = as_keys(forcing)
    if isinstance(source, str | os.PathLike):
        stored = read_path(user_path(source), keys, axes, "dataset.", forcing=forced)
    elif is_xarray(source):
        name = Path(f"The {type(source).__name__}")
        group = Group(decoded(source), keys, "xarray", [])
        stored = in_time_order(read_dataset(group, name, axes, "", forcing=forced))
    elif _is_table(source, axes):
        columns = keys and (*keys, *forced)
        stored = in_time_order(read_table(from_frame(source), columns, axes, "", alone=True))
    elif keys or forced or (axes and isinstance(source, Trajectories)):
        what = "key" if keys else "forcing" if forced else "axes"
        raise SmdpError(f"{what}= does not apply to a {type(source).__name__}. Leave it out.")
    else:
        return source if isinstance(source, Trajectories) else _in_memory(source, axes)
    return with_field_parameters(with_forcing(without_round_off(stored), forced))


def open_trajectories(
    path: str | Path, key: str | Sequence[str] | None = None, axes: str | None = None
) -> Trajectories:
    """`read` for a file or a folder."""
    return read(path, key, axes)


def _is_table(source: Any, axes: str | None) -> bool:
    """Whether it is a DataFrame with named columns, unless `axes` takes it for a bare array."""
    names = [name for name in getattr(source, "columns", ()) if isinstance(name, str)]
    return bool(names) and (axes is None or any(is_clock(n) or n == "case" for n in names))


def _in_memory(source: Any, axes: str | None) -> Trajectories:
    if hasattr(source, "detach"):  # A tensor. NumPy lacks some of its narrow types.
        source = source.detach().cpu()
        narrow = source.element_size() < 4 and not source.is_complex()
        source = (source.float() if narrow else source.resolve_conj()).numpy()
    try:
        states = np.ma.asanyarray(source) if not isinstance(source, np.ndarray) else source
    except ValueError as error:
        raise SmdpError("The trajectories differ in shape. Save each to a file.") from error
    if states.dtype.kind not in "biufc":
        raise SmdpError(
            f"A {type(source).__name__} of {states.dtype} holds no trajectories. Pass an array of "
            "numbers, a path, or an xarray object."
        )
    if axes is not None:
        if cause := fault_of_axes(axes, states.ndim, "") or "has no time axis" * ("t" not in axes):
            raise SmdpError(f"axes={axes} {cause}. Give one letter for each axis: {LETTERS}.")
        full = axes + "".join(axis for axis in "nc" if axis not in axes)
        states = states[(..., *[None] * (len(full) - len(axes)))]
        states = states.transpose([full.index(axis) for axis in "ntcxyz" if axis in full])
    if not (3 <= states.ndim <= 6 and states.size):
        raise SmdpError(
            f"An array {states.shape} is not (cases, time, channels, *grid) with a grid of up to "
            f"three dimensions. Reshape it, or name its axes with axes= ({LETTERS})."
        )
    markers = IntegerMarkers({"dtype": states.dtype}, states.dtype)
    states = np.ma.filled(states.astype(np.result_type(states, np.float32), copy=False), np.nan)
    states = markers.masked(states, states)
    if np.iscomplexobj(states):
        parts = np.stack([states.real, states.imag], axis=3)
        states = parts.reshape(*states.shape[:2], -1, *states.shape[3:])
    result = ArrayTrajectories(states)
    result.layout = f"array, axes {axes or 'ntcxyz'[: states.ndim]}"
    return result
