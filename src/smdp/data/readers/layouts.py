"""The layouts that settle key and axes by themselves."""

from smdp.data.readers.archive import Archive, Keys, reading
from smdp.data.readers.dedalus import read_dedalus
from smdp.data.readers.fields import Stored
from smdp.data.readers.fno import read_fno
from smdp.data.readers.native import read_native
from smdp.data.readers.neuraloperator import read_neuraloperator
from smdp.data.readers.pdebench import (
    read_pdebench_fields,
    read_pdebench_groups,
    read_pdebench_incompressible,
)
from smdp.data.readers.well import read_well

# Each returns None for a file that is not its own, or for keys that its layout does not cover.
_READERS = (
    read_native,
    read_well,
    read_pdebench_fields,
    read_pdebench_groups,
    read_pdebench_incompressible,
    read_dedalus,
    read_fno,
    read_neuraloperator,
)


def read_benchmark(archive: Archive, keys: Keys) -> Stored | None:
    """The file's trajectories, if it has a known layout."""
    with reading(archive.path):
        for reader in _READERS:
            if (trajectories := reader(archive, keys)) is not None:
                trajectories.notes += archive.unused()
                trajectories.cache = archive.cache
                return trajectories
            archive.used.clear()
    return None
