"""From the readings of a table to the measurement of `Stations`."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from smdp.problem.operator import Measurement
from smdp.support.errors import warn

if TYPE_CHECKING:
    from smdp.labels.readings import Readings


def packed(table: "Readings", like: Tensor) -> Measurement:
    """A row for each case, which NaN pads. The readings must have their frames and their noise."""
    assert table.frame is not None and table.sigma is not None
    counts = np.bincount(table.case)
    slot = np.arange(len(table.case)) - (counts.cumsum() - counts)[table.case]
    columns = np.column_stack(
        [table.value, table.sigma, table.channel, table.frame, table.position]
    )
    padded = np.tile(columns[0], (len(counts), counts.max(), 1))
    padded[..., 0] = np.nan
    padded[table.case, slot] = columns
    values = torch.from_numpy(padded).to(like)
    return Measurement(values[..., 0], values[..., 1], values[..., 2:])


def merged_repeats(table: "Readings") -> "Readings":
    """For correlated errors: the readings of one place, channel and time share their error.

    So they count once, with their mean value and their mean σ. The further ones become NaN.
    """
    assert table.frame is not None and table.sigma is not None
    keys = np.column_stack([table.case, table.channel, table.frame, table.position])
    _, firsts, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    group = group.ravel()
    if (differs := table.value != table.value[firsts[group]]).any():
        warn(
            f"{differs.sum()} reading(s), such as {table.table.row(table.row[differs.argmax()])}, "
            "have the place and the time of another. With correlation_time= they share one error, "
            "so their mean counts as one reading."
        )
    sizes = np.bincount(group)
    value = np.full(len(group), np.nan)
    value[firsts] = np.bincount(group, table.value) / sizes
    return replace(table, value=value, sigma=(np.bincount(group, table.sigma) / sizes)[group])
