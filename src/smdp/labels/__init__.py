"""What dimensions, coordinates, units and missing values mean.

`decoding` tidies an xarray object. `dimensions`, `roles` and `calendars` find its axes, fields and
times, and `missing` its missing values. `layout` records all this as plain JSON, the labels.
`alignment` compares two sets of labels, with the help of `units`. `inputs` and `results` turn
xarray objects into a model's arrays, and back. xarray and Pint are imported on first use.

`text` parses a text table, and `headers` (with `piv`) makes typed `columns` of it, or of a
DataFrame. `table_roles` and `table_times` (with `dates`) say what each column stands for.
`readings` lists the `values`, places them in a model's `domain` and on its `clock`, and names their
`cases`. `snapping` puts them on its grid.
"""

from smdp.labels.decoding import decoded
from smdp.labels.dimensions import CASE, LETTERS, STEP, TIME, fault_of_axes
from smdp.labels.inputs import from_xarray
from smdp.labels.layout import Labels, default_labels, describe
from smdp.labels.results import on_input_grid, to_xarray
from smdp.labels.roles import Roles, assign_roles

__all__ = [
    "CASE",
    "LETTERS",
    "STEP",
    "TIME",
    "Labels",
    "Roles",
    "assign_roles",
    "decoded",
    "default_labels",
    "describe",
    "fault_of_axes",
    "from_xarray",
    "on_input_grid",
    "to_xarray",
]
