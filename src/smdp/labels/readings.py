"""A table of sensors in long form: each reading with its case, channel, place, time and noise."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.columns import (
    SIGMA,
    Columns,
    bare_name,
    clock_kind,
    is_clock,
    name_and_unit,
)
from smdp.labels.domain import Domain, in_unit, locate_places, locate_times, place_columns
from smdp.labels.headers import from_frame, from_text
from smdp.labels.piv import rejected_vectors, velocities
from smdp.labels.text import natural_order, read_text
from smdp.support.errors import SmdpError
from smdp.support.files import user_path

if TYPE_CHECKING:
    from pandas import DataFrame

_VALUES = ("value", "reading", "measurement", "observation", "obs")
_CHANNELS = ("channel", "variable", "var", "quantity", "component", "parameter", "species")


@dataclass(frozen=True)
class Readings:
    """N readings, in an order that does not depend on that of the table's rows and columns.

    Attributes:
        case, channel: (N,) indices into `cases`, the cases' labels, and into the model's channels.
        position: (N, axes), in cells. It lies in [0, n) on a periodic axis of n cells, and in
            [−0.5, n − 0.5] on any other.
        frame: (N,), from 0 at the initial state to the span. None if all are of the end state.
        value, sigma: (N,), in the model's units. `sigma` is None if the table gives no noise.
        station: (N,) names, which are "" if the table gives none.
        source, row: how a message names the table, and (N,) each reading's row ("line 7").
        layout: how the columns were read, and `notes` what else the user should be told.
    """

    case: np.ndarray
    channel: np.ndarray
    position: np.ndarray
    frame: np.ndarray | None
    value: np.ndarray
    sigma: np.ndarray | None
    station: np.ndarray
    row: np.ndarray
    cases: list[str]
    source: str
    layout: str
    notes: list[str]


def read_readings(
    source: "str | Path | DataFrame | Columns | Readings", domain: Domain, start: Any = None
) -> Readings:
    """The readings in a text file or a DataFrame. An empty cell is no reading."""
    if isinstance(source, Readings):
        return source
    table = _table(source)
    places = place_columns(table, domain)
    free = [name for name in table.cells if name not in places]
    named = _named_channels(table, domain, free)
    free = [name for name in free if name not in named.values()]
    case = _case_column(table, bool(places), free)
    # T is a temperature, unless other columns hold the readings and a model needs their times.
    timed = domain.times is not None and (named or table.find(*_VALUES))
    times = table.times([name for name in free if timed or name_and_unit(name)[0] != "T"])
    bad, mark, notes = rejected_vectors(table)
    free = [name for name in free if name not in (case, mark, *(times.columns if times else ()))]
    identifiers = sorted(name for name in free if table.is_identifier(name))
    station = table.find("station", among=free) or next(iter(identifiers), None)
    kind, unit = table.find(*_CHANNELS, among=free), table.find("unit", "units", among=free)
    free = [name for name in free if name not in (station, kind, unit)]
    columns = _reading_columns(table, domain, free, kind) if kind or not named else named
    free = [name for name in free if name not in columns.values()]
    noises = _noise_columns(table, domain, columns, free)
    unused = [name for name in table.cells if name in free and name not in noises.values()]
    unused += [name for name in named.values() if name not in columns.values()]

    labels, owner = table.cases(case)
    if not (case or times or places or kind):  # Each row is then a whole vector.
        labels, owner = [str(row) for row in range(len(owner))], np.arange(len(owner))
    position, placed = locate_places(table, places, domain)
    frame, dated = locate_times(table, times, owner, domain, start)
    kinds = _channel_of_rows(table, kind, domain) if kind else None
    parts = []
    for channel, column in columns.items():
        own = ~bad if kinds is None else ~bad & (kinds == channel)
        target = domain.channel_unit(channel)
        rows, value, sigma = _values(table, column, noises.get(channel), unit, own, target, notes)
        parts.append((rows, np.full(len(rows), channel), value, sigma))
    rows, channels, value, sigma = map(np.concatenate, zip(*parts, strict=True))
    if empty := sorted(set(range(len(labels))) - set(owner[rows])):
        raise SmdpError(
            f"{table.source}: case {labels[empty[0]]} has no measured value. Remove its rows."
        )
    stations = np.array(table.cells[station] if station else [""] * len(owner))
    when = np.zeros(len(owner)) if frame is None else frame
    keys = [owner[rows], when[rows], channels, *position[rows].T]
    _refuse_hidden_axis(table, rows, np.column_stack(keys), unused)
    order = np.lexsort([stations[rows], sigma, value, *keys[::-1]])
    rows = rows[order]

    if blank := sorted(set(np.flatnonzero(~bad)) - set(rows)):
        notes.append(f"{len(blank)} row(s) hold no reading, such as {table.rows[blank[0]]}.")
    notes += [f"Not used: {', '.join(unused)}"] * bool(unused)
    layout = [f"table of {len(rows)} sensor readings of {_listed(columns, domain, kind)}"]
    layout += [f"noise from {'+'.join(dict.fromkeys(noises.values()))}"] * bool(noises)
    layout += [f"stations from {station}"] * bool(station)
    if case:
        layout.append(f"by {case}, the cases are {', '.join(labels[:8])}{', …' * bool(labels[8:])}")
    return Readings(
        case=owner[rows],
        channel=channels[order],
        position=position[rows],
        frame=None if frame is None else frame[rows],
        value=value[order],
        sigma=sigma[order] if noises else None,
        station=stations[rows],
        row=np.array(table.rows)[rows],
        cases=labels,
        source=table.source,
        layout="; ".join(layout + placed + dated),
        notes=table.notes + list(dict.fromkeys(notes)),
    )


def holds_readings(table: Columns, domain: Domain) -> bool:
    """Whether the header names a place or a channel, and so is no title above a grid of numbers."""
    if len(domain.shape) > 1:
        return bool(table.find(domain.dims[0], "x", "lon", "longitude"))
    timed = domain.times is not None and any(map(clock_kind, table.cells))
    named = _named_channels(table, domain, list(table.cells))
    return bool(timed or named or table.find(*_VALUES))


def in_model_terms(table: Columns, domain: Domain) -> tuple[Columns, tuple[str, ...]]:
    """`table` with the model's units, and its channels' columns in order, if it names them all."""
    named = _named_channels(table, domain, list(table.cells))
    cells, notes, rows = dict(table.cells), list(table.notes), np.arange(len(table.rows))
    for channel, column in named.items():
        unit = domain.channel_unit(channel)
        values = in_unit(table, column, rows, *table.quantities(column), unit, notes)
        cells[column] = list(map(str, values))
    whole = len(named) == domain.shape[0]
    return replace(table, cells=cells, notes=notes), tuple(named.values()) * whole


def _table(source: "str | Path | DataFrame | Columns") -> Columns:
    if not isinstance(source, str | Path):
        return source if isinstance(source, Columns) else from_frame(source)
    text = read_text(user_path(source))
    if table := text and from_text(text):
        return table
    raise SmdpError(f"{source} is no text table with a header. Name its columns, as in x,y,value.")


def _named_channels(table: Columns, domain: Domain, free: list[str]) -> dict[int, str]:
    """The columns that have the names of channels. One whose capitals differ comes second."""
    names = list(domain.channel_names or ())
    exact = {name: name for name in names if name in free}
    rest = [column for column in free if column not in exact and column != "t"]
    found, components = {}, velocities(table)
    for channel, name in enumerate(names):
        if column := exact.get(name) or table.find(name, among=rest) or components.get(name):
            found[channel] = column
            rest = [other for other in rest if other != column]
    return found


def _case_column(table: Columns, has_places: bool, free: list[str]) -> str | None:
    case = table.case_column(ids=not has_places)
    if case not in free:
        return None
    # A sample or an id with a number for each place or time is that row's identifier.
    spread = has_places or any(map(is_clock, free))
    numbers_rows = spread and len(table.cases(case)[0]) == len(table.rows)
    return None if numbers_rows and bare_name(case or "") != "case" else case


def _reading_columns(
    table: Columns, domain: Domain, free: list[str], kind: str | None
) -> dict[int, str]:
    """The column of each channel's readings, where none has a channel's name."""
    count, value = domain.shape[0], table.find(*_VALUES, among=free)
    others = [
        name
        for name in free
        if any(re.search(r"\d", cell) for cell in table.cells[name]) and name != "(index)"
        if not (table.is_label(name) or is_clock(name) or name == table.case_column(ids=False))
        if not re.fullmatch(rf"(.*_)?({SIGMA})(_.*)?", bare_name(name))
    ]
    if (kind or count == 1) and (value or len(others) == 1):
        return dict.fromkeys(range(count), value or others[0])
    if len(others) == count and not (kind or domain.channel_names):
        numbered = len({re.sub(r"\d+", "", name) for name in others}) == 1
        return dict(enumerate(sorted(others, key=natural_order) if numbered else others))
    wanted = ", ".join(domain.channel_names or ()) or f"one for each of its {count}, in order"
    raise SmdpError(
        f"{table.source}: the columns {', '.join(table.cells)} do not say which channel was "
        f"measured. Name the readings after the model's channels ({wanted}), or name them value"
        + (" and add a column channel." if count > 1 and not kind else ".")
    )


def _noise_columns(
    table: Columns, domain: Domain, columns: dict[int, str], free: list[str]
) -> dict[int, str]:
    """For each channel, a column such as `u_sigma`, or else one such as `sigma`."""
    found = {}
    for channel, column in columns.items():
        stem = "|".join(re.escape(bare_name(name)) for name in (column, domain.name_of(channel)))
        for pattern in (rf"({stem})_({SIGMA})|({SIGMA})_({stem})", SIGMA):
            names = [name for name in free if re.fullmatch(pattern, bare_name(name))]
            if names:
                found[channel] = table.find("sigma", among=names) or names[0]
                if names[1:] and bare_name(found[channel]) != "sigma":
                    both = " and ".join(names)
                    raise SmdpError(f"{table.source}: {both} could each be the noise. Keep one.")
                break
    if found and (lacking := [name for c, name in columns.items() if c not in found]):
        raise SmdpError(
            f"{table.source} gives the noise of some channels only. Add {lacking[0]}_sigma."
        )
    return found


def _channel_of_rows(table: Columns, column: str, domain: Domain) -> np.ndarray:
    names = [domain.name_of(channel) for channel in range(domain.shape[0])]
    known = {str(number(i)): i for i in range(len(names)) for number in (int, float)}
    known |= {bare_name(name): i for i, name in enumerate(names)}
    known |= {name: i for i, name in enumerate(names)}
    found = [known.get(cell, known.get(cell.lower(), -1)) for cell in table.cells[column]]
    if -1 in found:
        cause = f"the model has no channel {table.cells[column][found.index(-1)]!r}"
        raise table.error(found.index(-1), f"{cause}. Use one of {', '.join(names)}.")
    return np.array(found)


def _values(
    table: Columns,
    column: str,
    noise: str | None,
    unit_column: str | None,
    own: np.ndarray,
    target: str,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of the rows `own` that have a reading, and their values and noise in unit `target`."""
    values, units = table.quantities(column)
    rows = np.flatnonzero(own & ~np.isnan(values))
    if unit_column:
        units = np.where(units == "", table.cells[unit_column], units)
    value = in_unit(table, column, rows, values, units, target, notes)
    if noise is None:
        return rows, value, np.zeros(len(rows))
    sigma, its_units = table.quantities(noise)
    if len(wrong := rows[~(sigma[rows] > 0)]):
        cause = f"{noise} is {table.cells[noise][wrong[0]] or 'empty'}"
        raise table.error(wrong[0], f"{cause}. Give each reading a noise above 0.")
    if len(relative := rows[(its_units[rows] == "%") & (units[rows] != "%")]):
        raise table.error(relative[0], f"{noise} is in %. Give it in the unit of {column}.")
    its_units, target = (
        np.where(its_units == "", units, its_units),
        target or min(units[rows], default=""),
    )
    # A difference of two values has no offset, as between kelvin and Celsius.
    high, low = (in_unit(table, noise, rows, x, its_units, target, []) for x in (sigma, 0 * sigma))
    return rows, value, high - low


def _refuse_hidden_axis(
    table: Columns, rows: np.ndarray, keys: np.ndarray, unused: Sequence[str]
) -> None:
    """Raise if only an unknown column, such as a time or a depth, tells two readings apart."""
    _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    twins = rows[firsts[groups]]
    for name in unused:
        cells = np.array(table.cells[name])
        if not table.is_label(name) and (differs := cells[rows] != cells[twins]).any():
            raise table.error(
                rows[differs.argmax()],
                f"it has the place and time of {table.rows[twins[differs.argmax()]]}, but another "
                f"{name}. Rename that column to t, case or station, or remove it.",
            )


def _listed(columns: dict[int, str], domain: Domain, kind: str | None) -> str:
    """The columns of the readings, with the channel of each whose name does not tell it."""
    if kind:
        return f"{columns[0]}, channels from {kind}"
    pairs = [(column, domain.name_of(channel)) for channel, column in columns.items()]
    return ", ".join(column + f" as channel {name}" * (column != name) for column, name in pairs)
