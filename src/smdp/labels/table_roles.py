"""What each column of a table of readings stands for."""

import re
from dataclasses import dataclass

from smdp.labels.columns import SIGMA, Columns, bare_name, is_clock, name_and_unit
from smdp.labels.dates import DATE
from smdp.labels.domain import Domain, place_columns
from smdp.labels.piv import velocities
from smdp.labels.table_times import TimeColumns, time_columns
from smdp.labels.text import natural_order
from smdp.support.errors import SmdpError

VALUES: tuple[str, ...] = ("value", "reading", "measurement", "observation", "obs")
VALUES += ("sample_measurement", "result", "result_va")  # The EPA's and the USGS's.
_CHANNELS = ("channel", "variable", "var", "quantity", "component", "parameter", "species")
_UNITS = ("unit", "units", "units_of_measure", "unit_of_measure")


@dataclass(frozen=True)
class TableRoles:
    """The names of the columns that have each role.

    Attributes:
        places: one for each axis of the grid.
        values, noises: by the index of the channel. With `kind`, all channels share one column.
        kind, unit: the columns that name each row's channel and unit.
        notes: what was assumed.
    """

    places: list[str]
    times: TimeColumns
    values: dict[int, str]
    noises: dict[int, str]
    case: str | None
    station: str | None
    kind: str | None
    unit: str | None
    unused: list[str]
    notes: list[str]

    def in_words(self, domain: Domain) -> str:
        """The columns of the readings, with the channel of each whose name does not tell it."""
        if self.kind:
            text = f"{self.values[0]}, channels from {self.kind}"
        else:
            pairs = [(column, domain.name_of(channel)) for channel, column in self.values.items()]
            text = ", ".join(c if c == name else f"{c} as channel {name}" for c, name in pairs)
        if self.noises:
            text += f"; noise from {'+'.join(dict.fromkeys(self.noises.values()))}"
        return f"{text}; stations from {self.station}" if self.station else text


def table_roles(table: Columns, domain: Domain, mark: str | None, noise: bool) -> TableRoles:
    """The column `mark` has a role already. Without `noise`, no column is read as the noise."""
    places = place_columns(table, domain)
    free = [name for name in table.names if name not in (*places, mark)]
    named = named_channels(table, domain, free)
    free = [name for name in free if name not in named.values()]
    case = _case_column(table, bool(places), free)
    free = [name for name in free if name != case]
    # T is a temperature, unless other columns hold the readings and a model needs their times.
    timed = domain.times is not None and (named or table.find(*VALUES))
    times = time_columns(table, [name for name in free if timed or name_and_unit(name)[0] != "T"])
    free = [name for name in free if name not in times.values()]
    identifiers = sorted(name for name in free if table.is_identifier(name))
    station = table.find("station", among=free) or next(iter(identifiers), None)
    kind = _kind_column(table, domain, free)
    unit = table.find(*_UNITS, among=free)
    free = [name for name in free if name not in (station, kind, unit)]
    values = named if named and not kind else _value_columns(table, domain, free, kind)
    free = [name for name in free if name not in values.values()]
    noises = _noise_columns(table, domain, values, free, strict=noise)

    unused = [name for name in free if name not in noises.values()]
    unused += [name for name in named.values() if name not in values.values()]
    notes = []
    for channel, column in values.items():
        if not (kind or named or bare_name(column) in VALUES):
            notes.append(f"{column} is taken as channel {domain.name_of(channel)}.")
    if noises and not noise:
        notes.append(f"Not used as the noise: {', '.join(dict.fromkeys(noises.values()))}")
        noises = {}
    return TableRoles(places, times, values, noises, case, station, kind, unit, unused, notes)


def named_channels(table: Columns, domain: Domain, free: list[str]) -> dict[int, str]:
    """The columns that have the names of channels. One whose capitals differ comes second."""
    names = list(domain.channel_names or ())
    exact = {name: name for name in names if name in free}
    rest = [column for column in free if column not in exact and column != "t"]
    found = {}
    components = velocities(table)
    for channel, name in enumerate(names):
        if column := exact.get(name) or table.find(name, among=rest) or components.get(name):
            found[channel] = column
            rest = [other for other in rest if other != column]
    return found


def _measured(domain: Domain) -> list[int]:
    return list(range(domain.shape[0]) if domain.measured is None else domain.measured)


def _case_column(table: Columns, has_places: bool, free: list[str]) -> str | None:
    case = table.case_column(ids=not has_places)
    if case not in free:
        return None
    # A sample or an id with a number for each place or time is that row's identifier.
    spread = has_places or any(map(is_clock, free))
    numbers_rows = spread and len(table.cases(case)[0]) == len(table)
    return None if numbers_rows and bare_name(case or "") != "case" else case


def _kind_column(table: Columns, domain: Domain, free: list[str]) -> str | None:
    """The column that names each row's channel. An agency's matters only if there is a choice."""
    if kind := table.find(*_CHANNELS, among=free):
        return kind
    kind = table.find(*(f"{name}_name" for name in _CHANNELS), among=free)
    if kind and table.find(*VALUES, among=free):
        return kind if len(_measured(domain)) > 1 or table.frame[kind].nunique() > 1 else None
    return None


def _value_columns(
    table: Columns, domain: Domain, free: list[str], kind: str | None
) -> dict[int, str]:
    """The column of each channel's readings, where none has a channel's name."""
    count = domain.shape[0]
    measured = _measured(domain)
    value = table.find(*VALUES, among=free)
    others = [
        name
        for name in free
        if _holds_digits(table, name) and name != "(index)"
        if not (table.is_label(name) or is_clock(name) or name == table.case_column(ids=False))
        if not re.fullmatch(rf"(.*_)?({SIGMA})(_.*)?", bare_name(name))
    ]
    if (kind or len(measured) == 1) and (value or len(others) == 1):
        return dict.fromkeys(range(count) if kind else measured, value or others[0])
    if len(others) == count and not (kind or domain.channel_names):
        numbered = len({re.sub(r"\d+", "", name) for name in others}) == 1
        return dict(enumerate(sorted(others, key=natural_order) if numbered else others))
    wanted = f"one for each of its {count}, in order"
    if domain.channel_names:
        wanted = ", ".join(map(domain.name_of, measured))
    raise SmdpError(
        f"{table.source}: the columns {', '.join(table.names)} do not say which channel was "
        f"measured. Name the readings after the model's channels ({wanted}), or name them value"
        + (" and add a column channel." if len(measured) > 1 and not kind else ".")
    )


def _holds_digits(table: Columns, name: str) -> bool:
    """Whether a column could be meant as numbers, even if it is faulty."""
    words = [word for word in table.words(name) if not DATE.match(word)]
    return table.is_numeric(name) or any(re.match(r"\W*\d[^:]*$", word) for word in words)


def _noise_columns(
    table: Columns, domain: Domain, columns: dict[int, str], free: list[str], strict: bool
) -> dict[int, str]:
    """For each channel, a column such as `u_sigma`, or else one such as `sigma`.

    If `strict`, there must be one for every channel or for none, and no second.
    """
    found = {}
    free = [name for name in free if table.frame[name].notna().any()]
    for channel, column in columns.items():
        stem = "|".join(re.escape(bare_name(name)) for name in (column, domain.name_of(channel)))
        for pattern in (rf"({stem})_({SIGMA})|({SIGMA})_({stem})", SIGMA):
            names = [name for name in free if re.fullmatch(pattern, bare_name(name))]
            if names:
                found[channel] = table.find("sigma", among=names) or names[0]
                if strict and names[1:] and bare_name(found[channel]) != "sigma":
                    both = " and ".join(names)
                    raise SmdpError(f"{table.source}: {both} could each be the noise. Keep one.")
                break
    if strict and found and (lacking := [name for c, name in columns.items() if c not in found]):
        raise SmdpError(
            f"{table.source} gives the noise of some channels only. Add {lacking[0]}_sigma."
        )
    return found
