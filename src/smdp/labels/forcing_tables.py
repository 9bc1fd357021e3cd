"""A forcing that is a column of a table, such as a logger's."""

from collections.abc import Collection
from typing import Any

import numpy as np

from smdp.labels.columns import Columns, name_and_unit
from smdp.labels.dates import DAY
from smdp.labels.headers import from_frame
from smdp.labels.moments import OFFSET
from smdp.labels.table_times import Times, find_times
from smdp.support.errors import warn


def columns_of(table: Columns, names: Collection[str]) -> dict[str, Any]:
    """Those of the forcings `names` that the table has: DataArrays, or plain series of frames."""
    found = {name: column for name in names if (column := table.find(name))}
    others = [column for column in table.names if column not in found.values()]
    # A capital T is a temperature.
    times = find_times(table, [column for column in others if name_and_unit(column)[0] != "T"])
    case = _case_column(table, times)
    if found and times is None:
        _warn_of_rows(table, [column for column in others if column != case], case)
    return {name: _column(table, column, times, case) for name, column in found.items()}


def with_labels(name: str, given: Any) -> Any:
    """The same for a Series, whose index may hold the times, or a DataFrame with named axes."""
    if type(given).__name__ == "Series":
        return columns_of(from_frame(given.to_frame(name)), [name])[name]
    if hasattr(given, "columns") and given.index.name and given.columns.name:
        import xarray

        return xarray.DataArray(given)
    return given


def _case_column(table: Columns, times: Times | None) -> str | None:
    """One with another name than `case`, such as `sample`, may only number the rows of one log."""
    case = table.case_column(ids=False)
    if case is None or case == table.find("case"):
        return case
    keys = table.cases(case)[1] if times is None else _instants(times)
    return case if len(np.unique(keys)) < len(keys) else None


def _instants(times: Times) -> np.ndarray:
    return times.values if times.dates is None else times.dates.utc


def _warn_of_rows(table: Columns, unused: list[str], case: str | None) -> None:
    """For a table without times, if it seems to have some, or to have lost or moved rows."""
    index = table.frame.index
    numbered = case is None and table.row_word == "row" and index.dtype.kind in "iu"
    uneven = numbered and len(np.unique(np.diff(index))) > 1
    if unused or uneven:
        doubt = f"Not used: {', '.join(unused)}." if unused else "Its index has gaps."
        warn(
            f"{table.source} has no time column that smdp knows, so the forcing's rows are taken "
            f"as the frames from the initial state on. {doubt} Name the column of the times t."
        )


def _column(table: Columns, column: str, times: Times | None, case: str | None) -> Any:
    import pandas
    import xarray

    values, unit = table.numbers(column)
    attrs = {"units": unit} if unit else {}
    if times is None and case is None:
        return values
    rows = pandas.DataFrame({"value": values})
    coords: dict[str, Any] = {}
    if case:
        table.filled(case)
        coords["case"], rows["case"] = table.cases(case)
    if times is None:
        rows["time"] = rows.groupby("case").cumcount()
        wide = rows.pivot(index="case", columns="time", values="value")
        return xarray.DataArray(wide.to_numpy(), coords, ["case", "time"], attrs=attrs)
    dates = times.dates
    rows["time"] = _instants(times)
    # A table of readings repeats the forcing in the row of each station.
    rows = rows.drop_duplicates()
    if "case" in rows:
        rows["repeat"] = rows.groupby(["case", "time"]).cumcount()
        wide = rows.pivot(index=["time", "repeat"], columns="case", values="value")
        values = wide.reindex(columns=range(len(coords["case"]))).to_numpy().T
        kept = rows.index.to_series().groupby([rows["time"], rows["repeat"]]).first().to_numpy()
    else:
        kept = rows.index.to_numpy()
        values = values[kept]
    stated = {"units": times.unit} if times.unit and dates is None else {}
    coords["time"] = ("time", rows["time"].loc[kept].to_numpy(), stated)
    dims = list(coords)
    if dates is not None and dates.offset is not None:
        coords[OFFSET] = ("time", dates.offset[kept] / DAY)
    return xarray.DataArray(values, coords, dims, attrs=attrs)
