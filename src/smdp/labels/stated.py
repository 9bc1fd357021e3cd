"""The attributes by which a Dataset of smdp's making states what a reader would else infer.

They sit on the variables, so they survive selecting cases and saving to a file.
"""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

AXES = "smdp_axes"  # Of the states: each dimension's letter, as JSON.
PERIODIC = "smdp_periodic"  # Of the states: whether each of the grid's dimensions wraps, as JSON.
ROLE = "smdp_role"  # Of another variable: "parameter", "forcing" or "context".
ZONE = "smdp_zone"  # Of dates that had a time zone: its name.
LOCAL = "smdp_local"  # Of such dates: 1 if they are kept as its clocks show them, and not in UTC.


def stated_letters(field: "DataArray") -> dict[str, str] | None:
    """The letters of the dimensions, without a lone case or a lone channel that has no name."""
    letters = _by_dimension(field, AXES, [str(dim) for dim in field.dims])
    return letters and {
        dim: letter
        for dim, letter in letters.items()
        if field.sizes[dim] > 1 or letter in "txyz" or (letter == "c" and dim in field.coords)
    }


def stated_periodic(field: "DataArray", grid: Sequence[str]) -> tuple[bool, ...] | None:
    """Whether each of these dimensions wraps around."""
    wraps = _by_dimension(field, PERIODIC, grid)
    return tuple(map(bool, wraps.values())) if wraps else None


def with_role(dataset: "Dataset", role: str) -> list[str]:
    """The names of the variables that state this role."""
    return sorted(str(name) for name, v in dataset.variables.items() if v.attrs.get(ROLE) == role)


def _by_dimension(field: "DataArray", key: str, dims: Sequence[str]) -> dict[str, Any] | None:
    """None unless the attribute covers all of `dims`, which may have been renamed since."""
    try:
        stated = json.loads(field.attrs[key])
        return {dim: stated[dim] for dim in dims}
    except (LookupError, TypeError, ValueError):
        return None
