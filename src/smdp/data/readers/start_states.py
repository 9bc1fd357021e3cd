"""The start states from which a user's solver generates trajectories."""

from pathlib import Path

from smdp.data.readers.archive import as_keys
from smdp.data.readers.axes import check_axes
from smdp.data.readers.dataset import read_dataset
from smdp.data.readers.end_states import EndStates, read_end_states
from smdp.data.readers.forcing import with_forcing
from smdp.data.readers.formats import labelled_format, open_archive, unknown_format
from smdp.data.readers.plain import Reading, choose_key, read_plain
from smdp.data.readers.xarray_file import open_group

_DEFAULT_AXES = {2: "nc", 3: "ncx", 4: "ncxy", 5: "ncxyz"}
_MOST_ASSUMED_CHANNELS = 16


def read_start_states(path: Path, key: str | None = None, axes: str | None = None) -> EndStates:
    """An array (cases, channels, *grid), or one whose `axes` are named, such as "nx"."""
    if kind := labelled_format(path):
        with open_group(path, kind, as_keys(key), "dataset.") as group:
            stored = read_dataset(group, path, axes, "dataset.", needs_time=False)
            shape = with_forcing(stored, ()).shape[2:]
        return read_end_states(path, shape, key, axes)
    if (archive := open_archive(path, prefix="dataset.")) is None:
        raise unknown_format(path)
    if key is None:
        names = [name for name in archive.arrays if name != "context"]
        key = "state" if "state" in archive else choose_key(archive, names, "start state")
    shape = archive[key].shape
    if axes is None and (len(shape) not in _DEFAULT_AXES or shape[1] > _MOST_ASSUMED_CHANNELS):
        raise archive.error(
            f"the shape {shape} does not look like start states (cases, channels, *grid)",
            "Name its axes, as in dataset.axes=nx for 1D fields or nc for vectors.",
        )
    axes = axes or _DEFAULT_AXES[len(shape)]
    check_axes(archive, key, axes, needs_time=False)
    return read_end_states(path, read_plain(archive, Reading((key,), axes)).shape[2:], key, axes)
