"""Which variables of an xarray object are channels, context and parameters."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from smdp.labels.decoding import referenced
from smdp.labels.dimensions import (
    CASE,
    LETTERS,
    failure,
    fault_of_axes,
    holds_time,
    kind_of,
    letters_of,
    long_dims,
)
from smdp.labels.stated import with_role

if TYPE_CHECKING:
    from xarray import Dataset

_FLAG_NAME = re.compile(r"(.*_)?(qc|flags?|quality(_level)?)|(qc|flag)_.*", re.I)


@dataclass(frozen=True)
class Roles:
    """The variables that are channels, context and parameters, and the dimensions' letters.

    `letters` leaves out dimensions of length 1, other than time.
    """

    fields: list[str]
    statics: list[str]
    parameters: list[str]
    letters: dict[str, str]

    def dims(self, letters: str) -> list[str]:
        """The dimensions that have these letters, in the letters' order."""
        return [dim for letter in letters for dim, its in self.letters.items() if its == letter]


def assign_roles(
    dataset: "Dataset",
    keys: Sequence[str] = (),
    axes: str | None = None,
    prefix: str = "",
    state_shape: Sequence[int] | None = None,
) -> Roles:
    """The roles in a `decoded` dataset. `prefix` comes before key= and axes= in messages.

    `state_shape` (channels, *grid) tells what unnamed leading dimensions are.
    """
    numeric = [str(name) for name, v in dataset.items() if v.dtype.kind in "biufc"]
    numeric = [name for name in numeric if name not in with_role(dataset, "forcing")]
    numeric.sort(key=str.casefold)
    ancillary = referenced(dataset, "ancillary_variables")
    quantities = [n for n in numeric if n not in ancillary and not is_flag(n, dataset[n].attrs)]
    fields = list(keys) or widest(dataset, numeric)
    if not keys:
        fields = [name for name in fields if name in quantities] or fields
    if unknown := [n for n in fields if n not in dataset or dataset[n].dtype.kind not in "biufc"]:
        raise failure(dataset, f"it has no array {unknown[0]!r}", f"Choose with {prefix}key=NAME.")
    if not fields or not all(dataset[name].size for name in fields):
        raise failure(dataset, "it holds no field with values", "Save an array of numbers.")
    long = long_dims(dataset[fields[0]])
    if len(alike := [name for name in fields if long_dims(dataset[name]) == long]) < len(fields):
        fix = f"Choose fields on one grid, for example with '{prefix}key=[{','.join(alike)}]'."
        raise failure(dataset, "its fields differ in their dimensions", fix)
    first = dataset[fields[0]]
    if axes is None:
        letters = letters_of(dataset, first, prefix, state_shape if len(fields) == 1 else None)
    else:
        dims = [str(d) for d in first.dims if len(axes) == first.ndim or d in long]
        if cause := fault_of_axes(axes, len(dims), fields[0]):
            fix = f"Give one letter for each of ({', '.join(map(str, first.dims))}): {LETTERS}."
            raise failure(dataset, f"the override {prefix}axes={axes} {cause}", fix)
        letters = {d: a for d, a in zip(dims, axes, strict=True) if d in long or a == "t"}
    grid, case, time = ({d for d, a in letters.items() if a in kind} for kind in ("xyz", "n", "t"))
    timeless = [n for n in numeric if n not in fields and not time & set(dataset[n].dims)]
    on_grid = [n for n in timeless if grid <= long_dims(dataset[n]) <= set(letters)]
    statics = with_role(dataset, "context")
    stated = with_role(dataset, "parameter")
    statics += [name for name in stated if grid & set(dataset[name].dims)]  # These are fields.
    statics += [name for name in on_grid if grid and time and name not in statics]
    per_case = timeless + [str(n) for n, v in dataset.coords.items() if v.dtype.kind in "iuf"]
    parameters = [
        name
        for name in per_case
        if long_dims(dataset[name]) <= case
        and (name in timeless or long_dims(dataset[name]))
        and name not in {*statics, *ancillary}
        and not (CASE.fullmatch(name) or holds_time(dataset[name]))
    ]
    parameters += [name for name in stated if name not in {*parameters, *statics}]
    return Roles(fields, statics, parameters, letters)


def widest(dataset: "Dataset", names: Sequence[str]) -> list[str]:
    """Those of `names` that vary in time, if any do, and of them those with the most dimensions."""
    ranks = {name: rank(dataset, name) for name in names}
    return [name for name in names if ranks[name] == max(ranks.values())]


def rank(dataset: "Dataset", name: str) -> tuple[bool, int]:
    variable = dataset[name]
    timed = any(kind_of(dataset, dim) in ("t", "step") for dim in variable.dims)
    return timed and variable.size > 1, len(long_dims(variable))


def is_flag(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Whether a variable holds codes, such as those of a quality control, and no quantity."""
    marked = {"flag_values", "flag_masks", "flag_meanings"} & set(attrs)
    named = _FLAG_NAME.fullmatch(name) or str(attrs.get("standard_name")).endswith("_flag")
    return bool(marked or named)
