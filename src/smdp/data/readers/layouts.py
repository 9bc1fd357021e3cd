"""The layouts that settle key and axes by themselves."""

from smdp.data.readers.archive import Archive, reading
from smdp.data.readers.fno import read_fno
from smdp.data.readers.native import read_native
from smdp.data.readers.neuraloperator import read_neuraloperator
from smdp.data.readers.pdebench import read_pdebench_fields, read_pdebench_groups
from smdp.data.readers.well import read_well
from smdp.data.trajectories import Trajectories

# Each returns None for a file that is not its own, or for a key that its layout does not cover.
_READERS = (
    read_native,
    read_well,
    read_pdebench_fields,
    read_pdebench_groups,
    read_fno,
    read_neuraloperator,
)


def read_benchmark(archive: Archive, key: str | None) -> Trajectories | None:
    """The file's trajectories, if it has a known layout."""
    with reading(archive.path):
        for reader in _READERS:
            if (trajectories := reader(archive, key)) is not None:
                return trajectories
    return None
