"""A table of sensors in long form: each reading with its case, channel, place, time and noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.clock import locate_times
from smdp.labels.columns import Columns, bare_name, clock_kind
from smdp.labels.dates import DAY, EPOCH, Dates
from smdp.labels.domain import FRAME_TOLERANCE, Domain, in_unit, locate_places
from smdp.labels.headers import from_frame, from_text
from smdp.labels.piv import rejected_vectors
from smdp.labels.table_roles import VALUES, TableRoles, named_channels, table_roles
from smdp.labels.table_times import Times, read_times
from smdp.labels.text import other_table, read_text
from smdp.labels.units import conversion
from smdp.labels.values import read_values
from smdp.support.errors import SmdpError, warn
from smdp.support.files import user_path

if TYPE_CHECKING:
    from pandas import DataFrame

_COARSE_TO_FINE = ("year", "month", "day", "hour", "minute", "second")


@dataclass(frozen=True)
class Readings:
    """N readings, in an order that does not depend on that of the table's rows and columns.

    Attributes:
        case, channel: (N,) indices into `cases`, the cases' labels, and into the model's channels.
        position: (N, axes), in cells. It lies in [0, n) on a periodic axis of n cells, and in
            [−0.5, n − 0.5] on any other.
        frame: (N,), from 0 at the initial state. None if all are of the end state.
        value, sigma: (N,), in the model's units. `sigma` is None if the table gives no noise.
        station: (N,) names, which are "" if the table gives none.
        table, row: the table, and (N,) each reading's row in it.
        names: the cases' labels as the table has them, or None if it names none.
        layout: how the columns were read, and `notes` what else the user should be told.
        dates: (cases,) of the initial state, or of the end state if `frame` is None.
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
    names: list[Any] | None
    table: Columns
    layout: str
    notes: list[str]
    dates: Dates | None = None

    def error(self, reading: int | np.integer, message: str) -> SmdpError:
        return self.table.error(self.row[reading], message)


def read_readings(
    source: "str | PathLike[str] | DataFrame | Columns | Readings",
    domain: Domain,
    start: Any = None,
    noise: bool = True,
) -> Readings:
    """The readings in a text file or a DataFrame. It warns of what it assumes.

    A row without a value counts for nothing. `start` is the date of the initial state. Without
    `noise`, the table's own is not read.
    """
    if isinstance(source, Readings):
        return source
    table = read_table(source)
    bad, mark, notes = rejected_vectors(table)
    roles = table_roles(table, domain, mark, noise)
    rows, channels, value, sigma = _values(table, roles, domain, np.flatnonzero(~bad), notes)
    names, owner = _cases(table, roles, rows)

    # From here on, only the rows that hold a reading have a say.
    kept, index = np.unique(rows, return_inverse=True)
    used = table.take(kept)
    position, placed = locate_places(used, roles.places, domain)
    times = read_times(used, roles.times, domain.clock.get("calendar")) if roles.times else None
    frame, dated, dates = locate_times(used, times, owner[kept], names, domain, start, notes)
    when = np.zeros(len(kept)) if frame is None else frame
    keys = [owner[rows], when[index], channels, *position[index].T]
    _refuse_hidden_axis(table, rows, np.column_stack(keys), roles.unused)
    if domain.times is not None and domain.along:
        _warn_of_unused_times(table, roles)
        _warn_of_finer_times(used, roles, times, domain)
    stations = np.full(len(table), "")
    if roles.station:
        stations = table.frame[roles.station].to_numpy(object, na_value="").astype(str)
    order = np.lexsort([stations[rows], sigma, value, *keys[::-1]])

    if len(blank := np.setdiff1d(np.flatnonzero(~bad), kept)):
        notes.append(f"{len(blank)} row(s) hold no reading, such as {table.row(blank[0])}.")
    if roles.unused:
        notes.append(f"Not used: {', '.join(roles.unused)}")
    layout = [f"table of {len(rows)} sensor readings of {roles.in_words(domain)}"]
    if roles.case:
        listed = ", ".join(map(str, names[:8])) + (", …" if names[8:] else "")
        layout.append(f"by {roles.case}, the cases are {listed}")
    return Readings(
        case=owner[rows[order]],
        channel=channels[order],
        position=position[index[order]],
        frame=None if frame is None else frame[index[order]],
        value=value[order],
        sigma=sigma[order] if roles.noises else None,
        station=stations[rows[order]],
        row=rows[order],
        cases=list(map(str, names)),
        names=names if roles.case else None,
        table=table,
        layout="; ".join(layout + placed + dated),
        notes=table.notes + roles.notes + list(dict.fromkeys(notes)),
        dates=dates,
    )


def holds_readings(table: Columns, domain: Domain) -> bool:
    """Whether the header names a place or a channel, and so is no title above a grid of numbers."""
    if len(domain.shape) > 1:
        return bool(table.find(domain.dims[0], "x", "lon", "longitude", "dec_long_va"))
    timed = domain.times is not None and any(map(clock_kind, table.names))
    named = named_channels(table, domain, table.names)
    return bool(timed or named or table.find(*VALUES))


def in_model_terms(table: Columns, domain: Domain) -> tuple[Columns, tuple[str, ...]]:
    """`table` with the model's units, and its channels' columns in order, if it names them all."""
    named = named_channels(table, domain, table.names)
    frame = table.frame.copy()
    notes = list(table.notes)
    rows = np.arange(len(table))
    for channel, column in named.items():
        wanted = domain.channel_attrs(channel)
        frame[column] = in_unit(table, column, rows, *table.quantities(column), wanted, notes)
    whole = len(named) == domain.shape[0]
    return replace(table, frame=frame, notes=notes), tuple(named.values()) if whole else ()


def read_table(source: "str | PathLike[str] | DataFrame | Columns") -> Columns:
    """The columns of a DataFrame or of a text file."""
    if not isinstance(source, str | PathLike):
        return source if isinstance(source, Columns) else from_frame(source)
    path = user_path(fspath(source))
    if (text := read_text(path)) is None:
        raise other_table(path) or SmdpError(
            f"{source} is no text table of readings. Unpack it, or save them as CSV."
        )
    if table := from_text(text):
        return table
    raise SmdpError(f"{source} is no text table with a header. Name its columns, as in x,y,value.")


def _values(
    table: Columns, roles: TableRoles, domain: Domain, rows: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, ...]:
    """The row, the channel, the value and the noise (N,) of each reading in these rows."""
    kinds = None
    if roles.kind:
        rows = rows[table.frame[roles.values[0]].notna().to_numpy()[rows]]
        kinds = _channel_of_rows(table.take(rows), roles.kind, domain)
    remarks = [*roles.unused, roles.station] if roles.station else roles.unused
    parts = []
    for channel, column in roles.values.items():
        own = rows if kinds is None else rows[kinds == channel]
        noise = roles.noises.get(channel)
        own, value, sigma = read_values(
            table, column, noise, roles.unit, remarks, own, channel, domain, notes
        )
        parts.append((own, np.full(len(own), channel), value, sigma))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _cases(table: Columns, roles: TableRoles, rows: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The cases' names, and each row's index among them. Each needs one of the readings' `rows`."""
    if roles.case:
        table.take(np.sort(rows)).filled(roles.case)
    names, owner = table.cases(roles.case)
    if not (roles.case or roles.times or roles.places or roles.kind):  # Each row is a whole vector.
        names = list(range(len(table)))
        owner = np.arange(len(table))
    if not len(rows) and len(names) < 2:
        columns = ", ".join(dict.fromkeys(roles.values.values()))
        raise SmdpError(f"{table.source} has no measured value in {columns}. Give it one.")
    if len(empty := np.setdiff1d(np.arange(len(names)), owner[rows])):
        raise SmdpError(
            f"{table.source}: case {names[empty[0]]} has no measured value. Remove its rows."
        )
    return names, owner


def _warn_of_unused_times(table: Columns, roles: TableRoles) -> None:
    if not roles.times:
        unused = f" Not used: {', '.join(roles.unused)}." if roles.unused else ""
        warn(
            f"{table.source} has no time column that smdp knows, so all its readings are taken to "
            f"be of the end state.{unused} Name the column of the times t."
        )
    elif bare_name(roles.times.get("count", "")) == "time":
        for name in roles.unused:
            if clock_kind(name) == "date":
                warn(
                    f"{table.source}: {roles.times['count']} is taken as the model's time, and "
                    f"{name} is not used. If it is the hour of that date, name it hour."
                )


def _warn_of_finer_times(
    table: Columns, roles: TableRoles, times: Times | None, domain: Domain
) -> None:
    """Where a column that is not used may hold the rest of each reading's time."""
    if times is None:
        return
    if times.dates is None:
        kind = clock_kind(times.columns[0])
        if kind not in _COARSE_TO_FINE or (times.values % 1).any():
            return
        finer = _COARSE_TO_FINE[_COARSE_TO_FINE.index(kind) + 1 :]
        doubtful = [name for name in roles.unused if clock_kind(name) in finer]
    else:
        per_day = conversion({"units": "days"}, {"units": domain.time_unit}, "The time")[0]
        within_days = np.diff(np.asarray(domain.times)).min() < (1 - FRAME_TOLERANCE) * per_day
        only_days = not ((times.dates.wall - EPOCH) % DAY).any() and "hour" not in roles.times
        unused = roles.unused if within_days and only_days else []
        timed = [name for name in unused if table.frame[name].dtype.kind == "m"]
        doubtful = timed + [n for n in unused if table.is_numeric(n) and not table.is_label(n)]
    if doubtful:
        warn(
            f"{table.source}: the times are read from {'+'.join(times.columns)} alone. Not used: "
            f"{', '.join(doubtful)}. If a part of the time is there, join the two in one column."
        )


def _channel_of_rows(table: Columns, column: str, domain: Domain) -> np.ndarray:
    names = [domain.name_of(channel) for channel in range(domain.shape[0])]
    known = {str(number(i)): i for i in range(len(names)) for number in (int, float)}
    known |= {bare_name(name): i for i, name in enumerate(names)}
    known |= {name: i for i, name in enumerate(names)}
    index, kinds = table.filled(column).factorize()
    found = np.array([known.get(str(k), known.get(str(k).lower(), -1)) for k in kinds], int)
    if (unknown := found[index] < 0).any():
        cause = f"the model has no channel {table.shown(column, unknown.argmax())!r}"
        fix = f"Use one of {', '.join(names)} in {column}, or remove those rows."
        raise table.error(unknown.argmax(), f"{cause}. {fix}")
    return found[index]


def _refuse_hidden_axis(
    table: Columns, rows: np.ndarray, keys: np.ndarray, unused: Sequence[str]
) -> None:
    """Raise if only an unknown column, such as a time or a depth, tells two readings apart."""
    _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    twins = rows[firsts[groups.ravel()]]
    for name in unused:
        cells = table.frame[name].factorize()[0]
        if (differs := cells[rows] != cells[twins]).any() and not table.is_label(name):
            raise table.error(
                rows[differs.argmax()],
                f"it has the place and time of {table.row(twins[differs.argmax()])}, but another "
                f"{name}. Rename that column to t, case or station, or remove it.",
            )
