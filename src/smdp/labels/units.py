"""Converting between units as CF and UDUNITS write them, with Pint."""

import math
import re
from collections.abc import Mapping
from functools import cache
from itertools import product
from typing import Any

from smdp.support.errors import SmdpError

Conversion = tuple[float, float]  # (factor, offset): converted = factor × value + offset
UNCHANGED = (1.0, 0.0)

_NAMES = ("standard_name", "long_name")
_UNSTATED = ("", "unknown", "n/a", "?")
_SPELLINGS = {  # Those that Pint lacks or reads otherwise: to Pint, C is a coulomb.
    r"(°|º|\bdeg(rees?)?[ _]?)(c|celsius|centigrade)\b|\bcelsius\b|(?-i:^o?C$)|℃": "degC",
    r"(°|º|\bdeg(rees?)?[ _]?)(f|fahrenheit)\b|\bfahrenheit\b|(?-i:^o?F$)|℉": "degF",
    r"(°|º|\bdeg(rees?)?[ _]?)(k|kelvins?)\b": "K",
    r"(°|\bdeg(rees?)?)[ _]?(e|east|n|north|t|true)\b": "degree",
    r"^(-|none|unitless|fraction|\(?0 ?- ?1\)?|1\.0*)$": "1",
    r"^ms(\*\*|\^)?-1$": "m/s",
    r"\bmb\b": "mbar",
    r"\b(kts|kn)\b": "knot",
    r"\bgpm\b": "m",
    r"\b(psu|pss(-?78)?)\b|‰": "1e-3",
    r"\b(ppmv?|parts per million)\b": "umol/mol",  # So that they are no ratios of masses.
    r"\b(ppbv?|parts per billion)\b": "nmol/mol",
    r"\b(pptv?|parts per trillion)\b": "pmol/mol",
    r"\s*\((LC|25 ?C)\)$": "",  # The conditions at which the EPA states a volume of air.
    r"^10(\*\*|\^)?(-\d+)": r"1e\2",
    r"(?<=[a-z])\.(?=[a-z])": " ",
    r"(?<![\d.])([a-z]+)([-+]?\d+)": r"\1**\2",
}
_DIFFERENCE = re.compile(
    r"anomal|(?<![a-z])anoms?(?![a-z])|difference|perturbation|deviation|increment"
    r"|^(delta[ _]?t|Δ|(?-i:dT))",
    re.I,
)
_CF_DIFFERENCE = re.compile(r"^change_|standard_error|: (range|standard_deviation)\b")
_PRACTICAL = re.compile(r"\bpsu\b|\bpss\b|\bpss78\b|practical|\bpsal\b", re.I)
_SALINITY = re.compile(r"salin|(?<![a-z])(sal|salt|sss|so|sos)(?![a-z0-9])", re.I)
_PER_THOUSAND = re.compile(r"psu|pss(-?78)?|ppt|‰|1e-0?3|0?\.001|g/kg|g kg(\*\*|\^)?-1", re.I)


def conversion(given: Mapping[str, Any], wanted: Mapping[str, Any], name: str) -> Conversion:
    """From the units in the attributes `given` to those in `wanted`.

    Units that either side leaves out count as the same. `name` is the variable's, for the message.
    """
    old, new = (str(attrs.get("units") or "").strip() for attrs in (given, wanted))
    if old == new or old.lower() in _UNSTATED or new.lower() in _UNSTATED:
        return UNCHANGED
    names = [str(attrs.get(key, "")) for attrs in (given, wanted) for key in _NAMES]
    about = " ".join([name, *names])
    # Practical salinity is about 35, whether its unit is written as psu, 1 or 1e-3.
    per_thousand = [bool(_PER_THOUSAND.fullmatch(unit)) for unit in (old, new)]
    as_one = any(per_thousand) and "1" in map(_respelled, (old, new))
    practical = bool(_PRACTICAL.search(f"{old} {new} {about}"))
    salinity = practical or bool(_SALINITY.search(about))
    if (salinity and all(per_thousand)) or (practical and as_one):
        return UNCHANGED
    found = _converted(old, new)
    if salinity and (as_one or "ppt" in (old.lower(), new.lower())):
        found = None  # 1 could be a ratio of masses, and ppt is no part per trillion here.
    if found is None:
        raise SmdpError(
            f"{name} is in {old!r} instead of {new!r}, and these are not plainly the same "
            f"quantity. Convert it, and set its units attribute to {new!r}."
        )
    # A difference of 1 K is a difference of 1 °C.
    return (found[0], 0.0) if found[1] and _is_difference(given, wanted, name, about) else found


def is_unit(text: str) -> bool:
    """Whether `text` is a unit, with its capitals as they are."""
    return bool(text) and _by_pint(_respelled(text), _respelled(text)) is not None


def _is_difference(
    given: Mapping[str, Any], wanted: Mapping[str, Any], name: str, about: str
) -> bool:
    """What units_metadata says of a temperature (CF 3.1.2), or else what its names suggest."""
    both = (given, wanted)
    stated = {str(attrs.get("units_metadata")).rpartition(":")[2].strip() for attrs in both}
    if {"difference", "on_scale"} <= stated:
        raise SmdpError(
            f"{name} is a temperature on one side, and a difference of temperatures on the other, "
            "as their units_metadata say. Give the quantity that the training data had."
        )
    if stated & {"difference", "on_scale"}:
        return "difference" in stated
    implied = [str(attrs.get(key)) for attrs in both for key in ("standard_name", "cell_methods")]
    return bool(_DIFFERENCE.search(about) or any(map(_CF_DIFFERENCE.search, implied)))


@cache
def _converted(old: str, new: str) -> Conversion | None:
    if re.sub(r"[\s*^]", "", old) == re.sub(r"[\s*^]", "", new):
        return UNCHANGED
    # Capitals count first, as in mm and Mm. Where that fails, "M/S" and "Kelvin" are spellings.
    spellings = ([text, text.lower()] if len(text) > 1 else [text] for text in (old, new))
    for pair in product(*spellings):
        if found := _by_pint(*map(_respelled, pair)):
            return found
    return UNCHANGED if old.lower() == new.lower() else None


def _by_pint(old: str, new: str) -> Conversion | None:
    try:
        (old_size, old_unit), (new_size, new_unit) = _parsed(old), _parsed(new)
        sizes = (0, old_size, 2 * old_size)
        zero, one, two = (_registry().convert(x, old_unit, new_unit) / new_size for x in sizes)
        kinds = _ratio_of(old_unit, old), _ratio_of(new_unit, new)
    except Exception:  # Pint's parser raises errors of many classes.
        return None
    if not math.isclose(two - one, one - zero, rel_tol=1e-6):
        return None  # No factor converts a logarithmic unit, such as dB.
    if all(kinds) and kinds[0] != kinds[1]:
        return None  # A ratio of masses is no ratio of moles.
    return float(f"{one - zero:.12g}"), float(f"{zero:.12g}")


def _parsed(text: str) -> tuple[float, Any]:
    """The number and the unit in a text such as "1e-3 kg m**-2"."""
    found = re.fullmatch(r"([\d.]+(?:[eE][-+]?\d+)?)(?:\s+(\w.*))?", text)
    number, unit = found.groups("") if found else ("1", text)
    return float(number), _registry().parse_units(unit)


def _respelled(text: str) -> str:
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text, flags=re.I)
    return text


def _ratio_of(unit: Any, text: str) -> set[str]:
    """What a unit without dimension compares: masses for "g/kg", and nothing for "1" or "%"."""
    words = set(re.findall(r"(?<![\d.])[a-zA-Zµ]+", text)) - {"percent", "dimensionless"}
    return {str(_registry().get_dimensionality(word)) for word in words if unit.dimensionless}


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
