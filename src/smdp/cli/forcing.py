"""The forcing and the known fields of an inversion, from files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile, is_zipfile

import numpy as np

from smdp.data.readers.formats import labelled_format
from smdp.labels.moments import Moment, moment_of
from smdp.labels.readings import Readings
from smdp.labels.series import clock_names
from smdp.model.given_forcing import forcing_index, inputs_beside, moment_of_table
from smdp.model.model import Model
from smdp.support.errors import SmdpError
from smdp.support.files import user_path


class Inputs(NamedTuple):
    """The known fields, the forcing, and the moment by which that is cut if it has times."""

    fields: Mapping[str, Any]
    forcing: Any
    moment: Moment | None


def inputs_of(
    model: Model, source: Path, forcing: Any, back: int, readings: Readings | None
) -> Inputs:
    """For an inversion that goes back so many frames.

    Args:
        forcing: a file's name, or values by name. None takes it from the input, `source`.
        readings: those of the input, if it is a table.
    """
    layout = model.layout
    if isinstance(forcing, str):
        path = user_path(forcing)
        if path.suffix == ".npy":
            raise SmdpError(f"{path} names no forcing. Use NetCDF, Zarr, .npz or a CSV table.")
        forcing = _variables(path) or path  # Any other file is a text table.
        if isinstance(forcing, dict) and layout.forcing:  # A file may hold more.
            forcing = {name: x for name, x in forcing.items() if name in layout.forcing}
    wanted = {*layout.forcing, *layout.fields} - set(layout.unknown)
    held = _variables(source) if wanted else {}
    begin = forcing_index(model, held, back)
    if isinstance(held, dict):
        fields = {name: held[name] for name in layout.parameters if name in wanted & held.keys()}
        series = {name: held[name] for name in layout.forcing if name in held}
        forcing = series if forcing is None else forcing
    else:
        _, fields, forcing = inputs_beside(layout, held, {}, forcing, begin)
    moment = moment_of(held, begin, clock_names(forcing))
    if readings is not None:
        moment = moment_of_table(layout, readings, back)
    return Inputs(fields, {} if forcing is None else forcing, moment)


def stated_parameters(stated: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `parameters=`. A file's name stands for its variable, which may be a field."""
    found = dict(stated)
    for name, given in stated.items():
        if isinstance(given, str):
            held = _variables(user_path(given))
            if name not in held:
                raise SmdpError(
                    f"parameters.{name}={given} is no number, and no NetCDF, Zarr or .npz file "
                    f"with a variable {name}."
                )
            found[name] = held[name]
    return found


def _variables(path: Path) -> Any:
    """A Dataset, or a dict of arrays. Any other file holds none."""
    import xarray

    try:
        if labelled_format(path):
            return xarray.load_dataset(path)
        if is_zipfile(path) and path.suffix == ".npz":
            with np.load(path) as arrays:
                return dict(arrays)
    except (OSError, ValueError, BadZipFile) as error:
        raise SmdpError(
            f"Cannot read {path}: {error}. Use NetCDF, Zarr, .npz or a CSV table."
        ) from error
    return {}
