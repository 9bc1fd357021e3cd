"""Reading the files that users bring, by content rather than by name.

A `*_file` module reduces a format to named arrays (an `Archive`). A layout module, such as `fno`
or `well`, says which of them hold trajectories and what their axes are.
"""

from pathlib import Path

from smdp.data.readers.checks import check_finite, frame_spacing
from smdp.data.readers.end_states import EndStates, read_end_states
from smdp.data.readers.folder import read_folder
from smdp.data.readers.formats import open_archive, unknown_format
from smdp.data.readers.layouts import read_benchmark
from smdp.data.readers.plain import read_plain, settle
from smdp.data.trajectories import Trajectories

__all__ = ["EndStates", "check_finite", "frame_spacing", "open_trajectories", "read_end_states"]


def open_trajectories(
    path: str | Path, key: str | None = None, axes: str | None = None
) -> Trajectories:
    """The trajectories (cases, time, channels, *grid) in a file, or in a folder of files.

    `key` picks an array. `axes` names its axes, as in "nxyt": n cases, t time, c channels, x and y
    grid. With `axes`, the array is read alone, whatever layout the file has.
    """
    path = Path(path).expanduser()
    key, axes = (
        None if text is None else str(text) for text in (key, axes)
    )  # YAML reads 0 as int.
    if path.is_dir():
        return read_folder(path, key, axes, prefix="dataset.")
    if (archive := open_archive(path, prefix="dataset.")) is None:
        raise unknown_format(path)
    known = read_benchmark(archive, key) if axes is None else None
    return known or read_plain(archive, *settle(archive, key, axes))
