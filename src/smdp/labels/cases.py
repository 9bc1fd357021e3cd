"""The names of an input's cases, and arguments that have a value for each of them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.decoding import is_xarray
from smdp.labels.dimensions import kind_of
from smdp.labels.layout import Labels, coordinate
from smdp.support.errors import SmdpError, warn

if TYPE_CHECKING:
    from xarray import DataArray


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
        named = set(map(str, names)) <= set(map(str, values.index))
        return named or values.index.dtype.kind not in "iu"
    return isinstance(values, Mapping)


def for_each_case(values: Any, names: Sequence[Any], argument: str) -> Any:
    """Values that are given by the cases' names, in their order; others unchanged."""
    if is_xarray(values):
        return in_order_of(values, names, argument)
    if not is_by_name(values, names):
        return values
    found = {str(name): value for name, value in values.items()}
    for name in map(str, names):
        if name not in found:
            known = ", ".join(list(found)[:8])
            raise SmdpError(f"{argument} has no entry for case {name}, only for {known}. Add it.")
    return [found[str(name)] for name in names]


def in_order_of(array: "DataArray", names: Sequence[Any], argument: str) -> "DataArray":
    """The cases with these names, if the array names its own.

    The numbers from 0 on may only count rows, as those of `Model.observe` do. So where they do not
    match, as many cases are taken in their order.
    """
    coords = array.coords.to_dataset()
    dim = next((dim for dim in coords.dims if dim in coords and kind_of(coords, dim) == "n"), None)
    if dim is None:
        return array
    own = list(map(str, array[dim].values))
    wanted = list(map(str, names))
    if own == wanted:
        return array
    places = {name: index for index, name in enumerate(own)}
    if len(places) == len(own) and places.keys() >= set(wanted):
        return array.isel({dim: [places[name] for name in wanted]})
    sides = f"{argument} has the cases {_some(own)}, and the states have {_some(wanted)}"
    if len(own) != len(wanted) or list(map(str, range(len(own)))) not in (own, wanted):
        raise SmdpError(
            f"{sides}. Give it one entry for each. Without labels, its entries are taken in their "
            "order, and a single one serves all cases."
        )
    if places.keys() & set(wanted):
        warn(f"{sides}. They are taken in their order.")
    return array


def _some(names: list[str]) -> str:
    return ", ".join(names[:8]) + ", …" * (len(names) > 8)
