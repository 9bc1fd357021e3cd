"""The forcing and the known fields of an inversion, from files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile, is_zipfile

import numpy as np

from smdp.data.readers.formats import labelled_format
from smdp.labels.series import Moment, moment_of, moment_of_table
from smdp.model.given_forcing import forcing_index, inputs_beside
from smdp.model.model import Model
from smdp.support.errors import SmdpError
from smdp.support.files import user_path


_TABLES = (".csv", ".tsv", ".txt", ".dat")


class Inputs(NamedTuple):
    """The known fields, the forcing, and the moment by which that is cut if it has times."""

    fields: Mapping[str, Any]
    forcing: Any
    moment: Moment | None


def inputs_of(model: Model, source: Path, forcing: Any, back: int, start: Any) -> Inputs:
    """For an inversion that goes back so many frames.

    `forcing` is a file's name, or values by name. None takes it from the input, `source`.
    """
    layout = model.layout
    if isinstance(forcing, str):
        forcing = _variables(user_path(forcing), tables=True)
        if isinstance(forcing, dict) and layout.forcing:  # A file may hold more.
            forcing = {name: x for name, x in forcing.items() if name in layout.forcing}
    wanted = {*layout.forcing, *layout.fields} - set(layout.unknown)
    held = _variables(source, tables=False) if wanted else {}
    begin = forcing_index(model, back)
    if isinstance(held, dict):
        fields = {name: held[name] for name in layout.parameters if name in wanted & held.keys()}
        series = {name: held[name] for name in layout.forcing if name in held}
        forcing = series if forcing is None else forcing
    else:
        _, fields, forcing = inputs_beside(layout, held, {}, forcing, begin)
    moment = moment_of(held, begin)
    domain = model.operator.table_domain()
    if domain is not None and (start is not None or source.suffix.lower() in _TABLES):
        moment = moment_of_table(domain, start, layout.first_forcing_frame(back))
    return Inputs(fields, {} if forcing is None else forcing, moment)


def _variables(path: Path, tables: bool) -> Any:
    """A Dataset, a dict of arrays, or with `tables` a DataFrame. Another input holds none."""
    import pandas
    import xarray

    try:
        if labelled_format(path):
            return xarray.load_dataset(path)
        if is_zipfile(path) and path.suffix == ".npz":
            with np.load(path) as arrays:
                return dict(arrays)
        if tables:
            return pandas.read_csv(path, skipinitialspace=True, comment="#")
    except (OSError, ValueError, BadZipFile) as error:
        raise SmdpError(
            f"Cannot read a forcing from {path}: {error}. Use NetCDF, Zarr, .npz or a CSV table."
        ) from error
    return {}
