"""The HDF5 files that smdp generates.

Root attributes: `format`, `format_version`, and optionally `channel_names` as a JSON list.
Datasets: `states` (cases, time, channels, *grid), `times` (time,), and optionally `context`
(cases, channels, *grid), `parameters/NAME` (cases,) and `coordinates/x`, `y` and `z` (cells,).
"""

import json

from smdp.data.readers.archive import Archive, Keys
from smdp.data.readers.fields import (
    Field,
    FieldTrajectories,
    Stored,
    grid_axes,
    read_vector,
    read_vectors,
)
from smdp.labels.cases import as_parameter
from smdp.support.errors import SmdpError

FORMAT = "smdp-trajectories"
FORMAT_VERSION = 1


def read_native(archive: Archive, keys: Keys) -> Stored | None:
    attributes = archive.attributes("/")
    if attributes.get("format") != FORMAT:
        return None
    version = attributes.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise SmdpError(
            f"{archive.path} has format version {version}, and this smdp reads none newer than "
            f"{FORMAT_VERSION}. Upgrade smdp, or generate the file again."
        )
    if keys not in ((), ("states",)):
        return None
    grid = grid_axes(archive, archive["states"].ndim - 3)
    result = FieldTrajectories(
        [Field(archive["states"], "ntc" + grid)],
        archive.describe("states", "ntc" + grid, "smdp"),
        read_vector(archive, "times") if "times" in archive else None,
        json.loads(attributes.get("channel_names", "null")),
        [Field(archive["context"], "nc" + grid)] if "context" in archive else [],
    )
    for name in sorted(archive.arrays):
        if name.startswith("parameters/"):
            result.parameters[name.removeprefix("parameters/")] = as_parameter(archive[name].read())
    result.label(read_vectors(archive, {axis: f"coordinates/{axis}" for axis in grid}))
    return result
