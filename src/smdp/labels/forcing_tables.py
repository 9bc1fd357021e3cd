"""A forcing that is a column of a table, such as a logger's."""

from collections.abc import Collection
from typing import Any

from smdp.labels.columns import Columns, name_and_unit
from smdp.labels.dates import DAY
from smdp.labels.headers import from_frame
from smdp.labels.moments import OFFSET
from smdp.labels.table_times import Times, find_times


def columns_of(table: Columns, names: Collection[str]) -> dict[str, Any]:
    """Those of the forcings `names` that the table has: DataArrays, or without times arrays."""
    found = {name: column for name in names if (column := table.find(name))}
    others = [column for column in table.names if column not in found.values()]
    # A capital T is a temperature.
    times = find_times(table, [column for column in others if name_and_unit(column)[0] != "T"])
    return {name: _column(table, column, times) for name, column in found.items()}


def column_of(name: str, series: Any) -> Any:
    """The same for a Series of pandas, whose index may hold the times."""
    return columns_of(from_frame(series.to_frame(name)), [name])[name]


def _column(table: Columns, column: str, times: Times | None) -> Any:
    import pandas
    import xarray

    values, unit = table.numbers(column)
    if times is None:
        return values
    dates = times.dates
    rows = pandas.DataFrame({"time": times.values if dates is None else dates.utc, "value": values})
    coords: dict[str, Any] = {}
    case = table.case_column(ids=False)
    if case and rows["time"].duplicated().any():
        coords["case"], rows["case"] = table.cases(case)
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
    return xarray.DataArray(values, coords, dims, attrs={"units": unit} if unit else {})
