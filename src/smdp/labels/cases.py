"""The names of an input's cases, and arguments that have a value for each of them."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.decoding import is_xarray
from smdp.labels.dimensions import holds_time, kind_of
from smdp.labels.layout import Labels, coordinate
from smdp.labels.text import natural_order
from smdp.support.errors import SmdpError, warn

if TYPE_CHECKING:
    from xarray import DataArray

_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(?::00(?:\.0+)?)?")


def with_cases(labels: Labels, names: Sequence[Any] | None) -> Labels:
    """The labels of an input whose cases have these names, if they have any."""
    if names is None:
        return labels
    named = coordinate(["case"], np.asarray(names), {})
    return labels | {"case": "case", "coords": labels["coords"] | {"case": named}}


def case_names(labels: Labels | None, count: int | None = None) -> np.ndarray | None:
    """The names that an input gave its cases, if any. With `count`, only if there are so many.

    The labels of a folder are those of its first file, and name only that file's cases.
    """
    about = labels["coords"].get(labels["case"]) if labels else None
    if about is None or count not in (None, np.size(about["values"])):
        return None
    return np.array(about["values"], about["dtype"])


def as_parameter(values: np.ndarray) -> np.ndarray:
    """A number for each case (cases,). Integers stay integers, as a solver may count with them."""
    return values.real.astype(np.int64 if values.dtype.kind in "iub" else np.float64).ravel()


def is_by_name(values: Any, names: Sequence[Any]) -> bool:
    """Whether `values` is a mapping, or a pandas Series whose index does not just number rows."""
    if type(values).__name__ == "Series":
        own = _keys(values.index)
        wanted = _keys(names)
        if set(wanted) <= set(own) or values.index.dtype.kind not in "iu":
            return True
        numbers = {str(int(name)) for name in wanted if name.isdecimal()}
        only_rows = _counts_rows(sorted(own, key=natural_order)) or _counts_rows(wanted)
        return bool(numbers & set(own)) and not only_rows
    return isinstance(values, Mapping)


def for_each_case(values: Any, names: Sequence[Any], argument: str) -> Any:
    """Values that are given by the cases' names, in their order; others unchanged."""
    if is_xarray(values):
        return in_order_of(values, names, argument)
    wanted = _keys(names)
    if hasattr(values, "columns") and set(wanted) <= set(_keys(values.index)):
        values = dict(zip(values.index, values.to_numpy(), strict=True))
    if not is_by_name(values, names):
        return values
    found: dict[str, Any] = {}
    for label, value in values.items():
        name = _key(label)
        if name in found and name in wanted and not np.array_equal(found[name], value):
            raise SmdpError(f"{argument} has different entries for case {name}. Keep one.")
        found[name] = value
    for name in wanted:
        if name not in found:
            known = ", ".join(list(found)[:8])
            raise SmdpError(f"{argument} has no entry for case {name}, only for {known}. Add it.")
    return [found[name] for name in wanted]


def in_order_of(array: "DataArray", names: Sequence[Any], argument: str) -> "DataArray":
    """The cases with these names, if the array names its own.

    The numbers from 0 on may only count rows, as those of `Model.observe` do. So where they do not
    match, as many cases are taken in their order.
    """
    wanted = _keys(names)
    if (dim := _case_dimension(array, wanted)) is None:
        return array
    own = _keys(array[dim].values)
    if holds_time(array[dim]):  # Cases that are named after dates are no frames.
        array = array.assign_coords({dim: own})
    if own == wanted:
        return array
    places = {name: index for index, name in enumerate(own)}
    if len(places) == len(own) and places.keys() >= set(wanted):
        return array.isel({dim: [places[name] for name in wanted]})
    sides = f"{argument} has the cases {_some(own)}, and the states have {_some(wanted)}"
    if len(own) != len(wanted) or not (_counts_rows(own) or _counts_rows(wanted)):
        raise SmdpError(
            f"{sides}. Give it one entry for each. Without labels, its entries are taken in their "
            "order, and a single one serves all cases."
        )
    if places.keys() & set(wanted):
        warn(f"{sides}. They are taken in their order.")
    return array


def _case_dimension(array: "DataArray", names: list[str]) -> Any:
    """The labelled dimension that is called like one of cases, or else whose words name them."""
    coords = array.coords.to_dataset()
    labelled = [dim for dim in coords.dims if dim in coords]
    found = [dim for dim in labelled if dim == "case" or kind_of(coords, dim) == "n"]
    worded = [dim for dim in labelled if coords[dim].dtype.kind in "OUT"]
    found += [dim for dim in worded if set(names) <= set(_keys(coords[dim].values))]
    return found[0] if found else None


def _key(label: Any) -> str:
    """A case's name as text, which is the same for 9 and 9.0, and for each type of a date."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if date := _ISO_DATE.fullmatch(str(label)):
        return f"{date[1]} {date[2]}".removesuffix(" 00:00")
    return str(label)


def _keys(labels: Any) -> list[str]:
    return list(map(_key, labels))


def _counts_rows(names: list[str]) -> bool:
    return names == list(map(str, range(len(names))))


def _some(names: list[str]) -> str:
    return ", ".join(names[:8]) + ", …" * (len(names) > 8)
