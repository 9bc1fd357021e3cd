"""The measured values in a table, without what only stands in for one, and their noise."""

import re
from dataclasses import replace

import numpy as np

from smdp.labels.columns import CENSORED, DETECTION_LIMIT, NOT_DETECTED, Columns, bare_name
from smdp.labels.domain import Domain, in_unit
from smdp.labels.text import is_missing
from smdp.labels.units import UNCHANGED, conversion
from smdp.support.errors import SmdpError, warn

# What loggers and agencies write for "no value": 99.0, -999.99, -9.9, -6999, -888.8, 1e20.
_FILL = re.compile(
    r"-?(99+(\.9+)?|[678]999|888+(\.8+)?|3276[78]|65535|.*e\+[23]\d)|-9(\.9+)?|-9\.9+e\+.*"
)
_REMARK_WORDS = re.compile(r"remarks?|flags?|qual(ifier)?s?|codes?|notes?|comments?|^r(?=\d)|_cd$")
_CENSORING = re.compile(r"(is_)?censor\w*|below_?(lo[dq]|m?dl|detection\w*)|non_?detects?")
_BOUND = re.compile(r" *([<>≤≥])=? *(-?\.?\d.*)?")  # with its number, or as a remark without
_DETECTED = re.compile(r"(is_)?detect(ed)?(_flag)?")
_LAST_WORD = re.compile(r"(?<=[_ ])[A-Za-z]+$|(?<=[a-z])[A-Z]$")
_NOISE_REACH = 5  # standard deviations


def read_values(
    table: Columns,
    column: str,
    noise: str | None,
    unit_column: str | None,
    remarks: list[str],
    rows: np.ndarray,
    channel: int,
    domain: Domain,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of `rows` that have a reading in `column`, their values and their noise.

    Both are in the unit of the model's channel. Without a column `noise`, the noise is 0. A
    value that is marked as a bound, in its cell or in one of the columns `remarks`, is a reading
    only if the model's likelihood is censored there.
    """
    table = table.take(rows)
    wanted = domain.channel_attrs(channel)
    sides = np.zeros(len(table), int)
    if domain.censors is not None:
        table, sides = _without_bounds(table, column, remarks)
    stated, units = table.quantities(column)
    if unit_column:
        units = np.where(units == "", table.frame[unit_column].fillna("").astype(str), units)
    read = np.flatnonzero(~np.isnan(stated))
    values = in_unit(table, column, read, stated, units, wanted, notes)
    if column != domain.name_of(channel) and (units[read] == "").any():
        _warn_of_unit_in_name(table, column, wanted)
    _warn_of_bare_limits(table, column, remarks, np.isnan(stated), sides)

    low, high = (-np.inf, np.inf) if domain.bounds is None else domain.bounds[:, channel]
    outside = np.maximum(low - values, values - high)
    excess = outside - (high - low)
    # A heuristic: 999.9 can be a pressure and -9.9 a temperature, so those must be far outside.
    blatant = (stated[read] <= -99) | (stated[read] >= 9999)
    fills = np.where(blatant, outside, excess) > 0
    fills[fills] = [bool(_FILL.fullmatch(f"{x:.7g}")) for x in stated[read[fills]]]
    if fills.any():
        first = read[fills.argmax()]
        warn(
            f"{table.source}: {fills.sum()} reading(s) of {column} are left out as fill values, "
            f"such as {table.shown(column, first)} in {table.row(first)}. They lie outside the "
            "training range."
        )
    read = read[~fills]
    values = values[~fills]
    excess = excess[~fills]

    refuse_detection_limits(table.take(read), column, remarks)
    _require_limits(table.take(read), column, values, sides[read], channel, domain)

    sigma = np.zeros(len(read))
    if noise and len(read):
        sigma = _noise(table.take(read), column, noise, units[read], wanted)
    if (far := excess > _NOISE_REACH * sigma).any():
        first = read[far.argmax()]
        notes.append(  # The model's check warns of the case. This names the row.
            f"{far.sum()} reading(s) of {column} lie far outside the training range, such as "
            f"{table.shown(column, first)} in {table.row(first)}. Check their unit, and empty the "
            "cells that stand for no value."
        )
    return rows[read], values, sigma


def _warn_of_unit_in_name(table: Columns, column: str, wanted: dict) -> None:
    """The F of temp_F may be a unit, or mean "filled", so it is not applied."""
    if not (ending := _LAST_WORD.search(column)):
        return
    try:
        differs = conversion({"units": ending[0]}, wanted, column) != UNCHANGED
    except SmdpError:
        return
    if differs:
        warn(
            f"{table.source}: {column} is taken in {wanted['units']}. If {ending[0]} is its unit, "
            f"put that in brackets, as in [{ending[0]}]."
        )


def _warn_of_bare_limits(
    table: Columns, column: str, remarks: list[str], empty: np.ndarray, sides: np.ndarray
) -> None:
    """Leaving out only the low readings would bias the answer."""
    marked = sides != 0
    for name in remarks:
        marked = marked | _marks_limits(table, name, column)
    if (lost := marked & empty).any():
        warn(
            f"{table.source}: {lost.sum()} row(s), such as {table.row(lost.argmax())}, are marked "
            f"as beyond a detection limit, and are left out because {column} is empty. That "
            "biases the answer. Write the limit there, as in <0.5, and use a censored likelihood."
        )


def _without_bounds(table: Columns, column: str, remarks: list[str]) -> tuple[Columns, np.ndarray]:
    """The table without "<" and ">", and for each row −1 or +1 where it had one, or else 0."""
    frame = table.frame.copy()
    sides = np.zeros(len(table), int)
    for name in [column, *(name for name in remarks if not _is_about_another(table, name, column))]:
        for word in table.words(name):
            if (match := _BOUND.fullmatch(word)) and bool(match[2]) == (name == column):
                own = table.frame[name].isin([word]).to_numpy()
                sides[own] = -1 if match[1] in "<≤" else 1
                frame[name] = frame[name].astype(object).mask(own, match[2] or "")
    return replace(table, frame=frame), sides


def _require_limits(
    table: Columns, column: str, values: np.ndarray, sides: np.ndarray, channel: int, domain: Domain
) -> None:
    bounds = np.flatnonzero(sides)
    firsts = np.unique(np.column_stack([values, sides])[bounds], axis=0, return_index=True)[1]
    for row in np.sort(bounds[firsts]):
        assert domain.censors is not None
        if not domain.censors(float(values[row]), int(sides[row]), channel):
            raise table.error(
                row,
                f"{column} is only known to be {'below' if sides[row] < 0 else 'above'} "
                f"{table.shown(column, row)}, and the model's likelihood has no detection limit "
                "there. Remove that row, or train with a likelihood that is censored there.",
            )


def refuse_detection_limits(table: Columns, column: str, remarks: list[str]) -> None:
    """Raise if one of the columns `remarks` says that a value in `column` is only a bound."""
    for name in remarks:
        if (marked := _marks_limits(table, name, column)).any():
            row = marked.argmax()
            raise table.error(row, f"{table.shown(name, row)!r} in {name} {DETECTION_LIMIT}")


def _marks_limits(table: Columns, name: str, column: str) -> np.ndarray:
    """For each row, whether the remark `name` says that the value in `column` is only a bound."""
    if _is_about_another(table, name, column):
        return np.zeros(len(table), bool)
    words = table.words(name)
    marks: list[str | int] = [word for word in words if CENSORED.fullmatch(word)]
    # In other columns, ND is a state and "<2 mm" a class of grains.
    if _REMARK_WORDS.search(bare_name(name)) or re.search("detect|censor", bare_name(name)):
        words = [word for word in words if not is_missing(word)]
        marks += [w for w in words if w[:1] in tuple("<>≤≥") or NOT_DETECTED.fullmatch(w)]
    if _CENSORING.fullmatch(bare_name(name)):
        marks += [1, "True", "TRUE", "true", "yes", "Y"]
    if _DETECTED.fullmatch(bare_name(name)):
        marks += [0, "False", "FALSE", "false", "no", "N"]
    return table.frame[name].isin(marks).to_numpy(bool)


def _is_about_another(table: Columns, remark: str, column: str) -> bool:
    """Whether a remark has the name of another quantity than `column`, as no3_flag has."""
    stem = _REMARK_WORDS.sub("", bare_name(remark)).strip("_")
    others = [n for n in table.names if n not in (remark, column) and not table.is_label(n)]

    def has_stem(name: str) -> bool:
        return bool(re.search(rf"(^p?|_){re.escape(stem)}(_|$)", bare_name(name)))

    return bool(stem) and not has_stem(column) and any(map(has_stem, others))


def _noise(table: Columns, column: str, noise: str, units: np.ndarray, wanted: dict) -> np.ndarray:
    """The noise of each row's value, which is in `units`."""
    sigma, own = table.quantities(noise)
    if (wrong := ~(sigma > 0)).any():
        cause = f"{noise} is {table.shown(noise, wrong.argmax())}"
        raise table.error(
            wrong.argmax(), f"{cause}. Give each reading a noise above 0, or pass sigma=."
        )
    if (relative := (own == "%") & (units != "%")).any():
        raise table.error(relative.argmax(), f"{noise} is in %. Give it in the unit of {column}.")
    wanted = wanted | {"units": wanted.get("units") or min(units)}
    wanted["units_metadata"] = "temperature: difference"
    own = np.where(own == "", units, own)
    return in_unit(table, noise, np.arange(len(table)), sigma, own, wanted, [])
