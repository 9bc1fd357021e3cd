"""A forcing that is a column of a table, such as a logger's."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from smdp.labels.columns import Columns, name_and_unit
from smdp.labels.dates import DAY
from smdp.labels.headers import from_frame, holds_times
from smdp.labels.moments import OFFSET
from smdp.labels.table_times import Times, read_times, time_columns
from smdp.support.errors import warn


def columns_of(table: Columns, names: Collection[str], calendar: str | None) -> dict[str, Any]:
    """Those of the forcings `names` that the table has: DataArrays, or plain series of frames.

    Dates are read in `calendar`, or else in their own.
    """
    found = {name: column for name in names if (column := table.find(name))}
    others = [name for name in table.names if name not in (*found.values(), table.find("case"))]
    # A capital T is a temperature.
    clocks = time_columns(table, [column for column in others if name_and_unit(column)[0] != "T"])
    times = None
    if clocks and found:
        filled = table.frame[[*found.values(), *clocks.values()]].notna().any(axis=1)
        table = table.take(np.flatnonzero(filled)) if filled.any() else table
        times = read_times(table, clocks, calendar)
    case = _case_column(table, times)
    if found and times is None:
        _warn_of_rows(table, [column for column in others if column != case], case)
    return {name: _column(table, column, times, case) for name, column in found.items()}


def with_labels(name: str, given: Any, calendar: str | None = None) -> Any:
    """The same for a Series, whose index may hold the times, or for several by their cases.

    Those may be a mapping or a DataFrame. One whose axes both have names may also be a field.
    """
    if isinstance(given, Mapping) and given and all(map(_is_timed_series, given.values())):
        import pandas

        given = pandas.DataFrame(given)
    if type(given).__name__ == "Series":
        frame = given.to_frame(name)
        unit = given.attrs.get("units")
        if isinstance(unit, dict):  # A column has the attributes of its DataFrame.
            unit = unit.get(given.name)
        if not unit and str(given.name).endswith(("]", ")")):
            unit = name_and_unit(str(given.name))[1]
        frame.attrs["units"] = {name: unit or ""}
        return columns_of(from_frame(frame), [name], calendar)[name]
    if hasattr(given, "columns") and given.index.name and given.columns.name:
        import xarray

        return xarray.DataArray(given)
    for wide in (given, given.T) if hasattr(given, "columns") else ():
        if holds_times(wide.index):
            long = wide.rename_axis(index="time", columns="case").stack()
            return with_labels(name, long if wide.shape[1] > 1 else wide.iloc[:, 0], calendar)
    return given


def _is_timed_series(given: Any) -> bool:
    return type(given).__name__ == "Series" and holds_times(given.index)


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
    if index.dtype.kind == "f":
        unused = [*unused, "its index"]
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
        return xarray.DataArray(values, dims="time", attrs=attrs) if unit else values
    rows = pandas.DataFrame({"value": values})
    coords: dict[str, Any] = {}
    if case:
        table.filled(case)
        labels, rows["case"] = table.cases(case)
        coords["case"] = list(map(str, labels))
    if times is None:
        rows["time"] = rows.groupby("case").cumcount()
        wide = rows.pivot(index="case", columns="time", values="value")
        return xarray.DataArray(wide.to_numpy(), coords, ["case", "time"], attrs=attrs)
    dates = times.dates
    rows["time"] = _instants(times)
    # A table of readings repeats the forcing in the row of each station, or has it in only one.
    rows = rows.drop_duplicates()
    repeated = rows.duplicated(rows.columns.drop("value"), keep=False)
    rows = rows[~(repeated & rows["value"].isna())]
    if "case" in rows:
        rows["repeat"] = rows.groupby(["case", "time"]).cumcount()
        wide = rows.pivot(index=["time", "repeat"], columns="case", values="value")
        values = wide.reindex(columns=range(len(coords["case"]))).to_numpy().T
        kept = rows.index.to_series().groupby([rows["time"], rows["repeat"]]).first().to_numpy()
    else:
        kept = rows.index.to_numpy()
        values = values[kept]
    stated = {"units": times.unit} if dates is None else {"calendar": dates.calendar}
    coords["time"] = ("time", rows["time"].loc[kept].to_numpy(), stated)
    dims = list(coords)
    if dates is not None and dates.offset is not None:
        coords[OFFSET] = ("time", dates.offset[kept] / DAY)
    return xarray.DataArray(values, coords, dims, attrs=attrs)
