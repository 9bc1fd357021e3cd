"""The errors that a user can fix. The commands print them as one message, without a traceback."""

import inspect
import math
import warnings
from collections.abc import Collection, Iterable


class SmdpError(ValueError):
    """Bad input. The message names the cause and the fix."""


class SuspectWarning(UserWarning):
    """A case is unlike those on which its model was validated, so its error bars may be wrong."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and point at the user's own line, however deep in smdp the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("smdp.", "torch.", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> SmdpError:
    """The error for a name that is not among the `valid` ones."""
    return SmdpError(f"Unknown {kind} {name!r}. Choose one of: {', '.join(valid)}.")


def refuse_unknown(settings: Iterable[str], valid: Collection[str], prefix: str = "") -> None:
    """Raise for a setting that nothing would read."""
    for key in settings:
        if key not in valid:
            raise unknown_name("setting", f"{prefix}{key}", valid)


def require_count(name: str, value: object, minimum: int = 1, maximum: float = math.inf) -> int:
    """`value` as an int, if it is a whole number from `minimum` to `maximum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise SmdpError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if value.__index__() > maximum:
        raise SmdpError(f"{name} must be at most {maximum:,}, not {value!r}.")
    return int(value.__index__())


def require_number(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a float, if it is a finite number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise SmdpError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    if math.isinf(value):
        raise SmdpError(f"{name} must be finite.")
    return float(value)


class Interrupted(BaseException):
    """The signal `number` has stopped a run, after its checkpoint was written."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    def __str__(self) -> str:
        return "Stopped after saving last.ckpt. Continue with resume=FOLDER."
