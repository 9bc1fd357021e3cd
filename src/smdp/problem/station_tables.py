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

_SAME_PLACE = 0.01  # cells, by which rounding may move a station from one row to the next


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


def for_correlated_errors(table: "Readings") -> "Readings":
    """The likelihood knows a station by its exact place, and takes one reading at a time."""
    table = _at_one_place(table)
    _warn_of_moving_stations(table)
    return _merged_repeats(table)


def _at_one_place(table: "Readings") -> "Readings":
    """Places that differ only by rounding, under one name or none, become their middle."""
    group = _groups(table.case, _groups(table.station))
    for cells in table.position.T:
        order = np.lexsort([cells, group])
        apart = (np.diff(group[order]) != 0) | (np.diff(cells[order]) > _SAME_PLACE)
        group[order] = np.append(0, apart.cumsum())
    low = np.full_like(table.position, np.inf)
    high = -low
    np.minimum.at(low, group, table.position)
    np.maximum.at(high, group, table.position)
    close = (high[group] - low[group] <= _SAME_PLACE).all(axis=1, keepdims=True)
    return replace(table, position=np.where(close, (low[group] + high[group]) / 2, table.position))


def _warn_of_moving_stations(table: "Readings") -> None:
    """A mast or a borehole has several places too, but it reads them at the same time."""
    assert table.frame is not None
    station = _groups(table.case, table.channel, _groups(table.station))

    def count(*keys: np.ndarray) -> np.ndarray:
        firsts = np.unique(_groups(station, *keys), return_index=True)[1]
        return np.bincount(station[firsts])

    moves = (count(table.position) > 1) & (count(table.frame) == count(table.frame, table.position))
    if (rows := moves[station] & (table.station != "")).any():
        warn(
            f"Station {table.station[rows.argmax()]} has several places. correlation_time= links "
            "only the errors at one place, so the spread will be too narrow. If the station does "
            "not move, give all its rows the same place."
        )


def _groups(*keys: np.ndarray) -> np.ndarray:
    """(readings,): a number from 0 for each combination of these keys."""
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def _merged_repeats(table: "Readings") -> "Readings":
    """The readings of one place, channel and time share their error.

    So they count once, with their mean value and their mean σ. The further ones become NaN.
    """
    assert table.frame is not None and table.sigma is not None
    group = _groups(table.case, table.channel, table.frame, table.position)
    firsts = np.unique(group, return_index=True)[1]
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
