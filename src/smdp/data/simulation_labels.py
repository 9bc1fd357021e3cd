"""The labels of what `smdp.simulate` is given: its cases, its times and its positions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smdp.labels.decoding import is_xarray
from smdp.labels.domain import FRAME_TOLERANCE
from smdp.labels.moments import Clock
from smdp.labels.series import clock_along
from smdp.support.errors import SmdpError


def case_labels(given: Any) -> list[Any]:
    """Those of a DataArray with several cases. A single one serves all."""
    labelled = is_xarray(given) and "case" in given.indexes and given.sizes["case"] > 1
    return given["case"].values.tolist() if labelled else []


def with_case_labels(given: Any) -> Any:
    """A pandas Series as a DataArray, if its index holds names and no numbers."""
    if type(given).__name__ != "Series" or given.index.inferred_type != "string":
        return given
    import xarray

    return xarray.DataArray(given.to_numpy(), {"case": list(given.index)})


def with_time_index(forcing: Any) -> Any:
    """A DataFrame with its column of dates or times as the index. Anything else stays as it is."""
    if not hasattr(forcing, "columns"):
        return forcing
    dated = [n for n, x in forcing.items() if n in ("time", "date") or x.dtype.kind == "M"]
    return forcing.set_index(dated) if dated else forcing


def require_one_beginning(series: Mapping[str, Any]) -> None:
    """Each forcing is read from its first time on, so those that have times must begin together."""
    firsts: dict[tuple, tuple[str, Clock]] = {}
    for name, given in series.items():
        if not is_xarray(given) or (clock := clock_along(given)) is None:
            continue
        first = clock.take([clock.times.argmin()])
        other, begins = firsts.setdefault((clock.unit, clock.dated), (name, first))
        step = np.ptp(clock.times) / len(clock.times)
        if abs(first.times[0] - begins.times[0]) > FRAME_TOLERANCE * step:
            raise SmdpError(
                f"The forcing {name} begins at {first.written(0)}, and {other} at "
                f"{begins.written(0)}. Cut both so that they begin at the initial state."
            )


def are_opposed(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether one of two axes rises and the other falls."""
    return bool((a[0] < a[-1]) != (b[0] < b[-1]))


def on_cells(name: str, given: Any, dim: str, cells: np.ndarray) -> Any:
    """A DataArray in the direction of these positions along `dim`."""
    tolerance = 0.01 * np.abs(np.diff(cells)).min(initial=np.inf)
    for turned in (given, given.isel({dim: slice(None, None, -1)})):
        own = turned[dim].values
        if own.shape == cells.shape and (np.abs(own - cells) <= tolerance).all():
            return turned
    raise SmdpError(f"{name} has other positions along {dim} than coords=. Interpolate it to them.")
