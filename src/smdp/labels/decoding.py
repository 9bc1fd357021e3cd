"""One form for every xarray object, however it was made or opened."""

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from smdp.labels.dimensions import TIME, holds_time, kind_of
from smdp.labels.stated import LOCAL, ZONE
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from pandas import DatetimeIndex
    from xarray import DataArray, Dataset

_EARTH = re.compile(r"(nav_|x)?(lat|long?)(itude)?(_(rho|u|v|psi))?|degrees?_?(north|east)", re.I)
_BOUNDS = re.compile(r".*(bnds|bounds).*|nv|n?vert(ex|ices)", re.I)


def is_xarray(source: object) -> bool:
    return type(source).__module__.startswith("xarray")


def decoded(source: "Dataset | DataArray") -> "Dataset":
    """`source` unpacked, with NaN for fill values, and every kind of coordinate marked as one."""
    import xarray

    if isinstance(source, xarray.DataArray):
        named = source.name is not None and source.name not in source.coords
        source = source.to_dataset(name=str(source.name) if named else "state")
    if not isinstance(source, xarray.Dataset):
        raise SmdpError(f"A {type(source).__name__} is no Dataset. Pass one node's .dataset.")
    source = _without_pandas_types(source.copy())
    source = source.reset_coords(_restore_references(source))
    with warnings.catch_warnings(action="ignore"):  # About several fill values, which it handles.
        dataset = xarray.decode_cf(source, decode_times=False, decode_timedelta=False)
    targets = referenced(dataset, "bounds", "climatology", "grid_mapping")

    def is_coordinate(name: str, variable: "DataArray") -> bool:
        bare = bool(variable.ndim) and variable.dims[-1] not in dataset.coords
        along = kind_of(dataset, variable.dims[0]) if variable.ndim == 1 else None
        return bool(
            name in targets
            or {"cf_role", "grid_mapping_name"} & set(variable.attrs)
            or any(_BOUNDS.fullmatch(str(word)) for word in (name, *variable.dims))
            or any(_EARTH.fullmatch(str(word)) for word in (name, variable.attrs.get("units")))
            or holds_time(variable)
            or (TIME.fullmatch(name) and variable.dtype.kind in "OSUT")  # Such as WRF's Times.
            or (name.lower() in ("t", "time") and variable.ndim <= 1 + (name != "T") and bare)
            or (name in ("x", "y", "z") and along == name)
        )

    return dataset.set_coords([n for n, v in dataset.items() if is_coordinate(str(n), v)])


def referenced(dataset: "Dataset", *attributes: str) -> set[str]:
    """The words of these attributes, which name variables, as in grid_mapping="crs: x y"."""
    texts = [str(v.attrs.get(key, "")) for v in dataset.variables.values() for key in attributes]
    return set(" ".join(texts).replace(":", " ").split())


def _restore_references(dataset: "Dataset") -> list[str]:
    """Put back the attributes that xarray's decode_coords="all" moves into the encoding.

    Returns the data variables that it made coordinates, such as the height of the sea's surface.
    """
    terms = set()
    for variable in dataset.variables.values():
        for key in ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms"):
            if key in variable.encoding:
                variable.attrs[key] = text = variable.encoding.pop(key)
                if key in ("cell_measures", "formula_terms"):
                    terms |= set(re.findall(r":\s*(\S+)", str(text)))
    return [name for name in terms if name in dataset.coords and name not in dataset.indexes]


def _without_pandas_types(dataset: "Dataset") -> "Dataset":
    """Stacked dimensions with plain coordinates, and zoned times and periods as plain dates."""
    import pandas as pd

    for dim in list(dataset.dims):
        if isinstance(index := dataset.indexes.get(dim), pd.MultiIndex):
            levels = {name: index.get_level_values(name) for name in index.names}
            dataset = dataset.drop_vars([dim, *levels])
            for name, level in levels.items():
                dataset.coords[name] = (dim, level.to_numpy(), {}, {"stacked": True})
    for name, variable in list(dataset.coords.variables.items()):
        if isinstance(variable.dtype, np.dtype) and variable.dtype.kind != "O":
            continue
        if variable.ndim > 1 or not variable.size:
            continue
        if not variable.ndim and isinstance(variable.values[()], tuple):  # One of stacked cases.
            dataset = dataset.drop_vars(name)
            continue
        index = pd.Index(list(variable.to_index()) if variable.ndim else [variable.values[()]])
        attrs = dict(variable.attrs)
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        elif isinstance(index, pd.IntervalIndex):
            index = index.mid
        elif getattr(index, "tz", None):
            # Local days are even steps, although summer time makes one of them shorter.
            local = index.tz_localize(None)
            daily = len(index) > 1 and len(set(local.time)) == 1
            attrs |= {ZONE: _zone_name(index), LOCAL: int(daily)}
            index = local if daily else index.tz_convert(None)
        elif isinstance(variable.dtype, np.dtype):
            continue
        values = index.to_numpy().reshape(variable.shape)
        dataset.coords[name] = (variable.dims, values, attrs, variable.encoding)
    return dataset


def _zone_name(dates: "DatetimeIndex") -> str:
    """A name by which pandas finds their time zone again, or else the first date's offset."""
    name = re.search(r"(?:[A-Z]\w+/)+[A-Z][\w+-]+|^UTC$", str(dates.tz))
    offset = dates[0].strftime("%z")
    return name[0] if name else f"{offset[:3]}:{offset[3:5]}"
