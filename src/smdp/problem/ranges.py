"""Settings of an instrument that are drawn for each case: {"among": [...]} or {"low":, "high":}."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.support.errors import SmdpError

Range = Mapping[str, Any]


def options(name: str, value: Any) -> list[Any]:
    """The values of a setting, or the two ends of its range."""
    if not isinstance(value, Mapping):
        return [value]
    if set(value) == {"among"} and isinstance(value["among"], list) and value["among"]:
        return value["among"]
    if set(value) == {"low", "high"} and _ordered(value["low"], value["high"]):
        return [value["low"], value["high"]]
    raise SmdpError(
        f"observation.{name} must be a value, {{among: [...]}} or {{low: a, high: b}} with a ≤ b, "
        f"not {value}."
    )


def draw(value: Any, cases: int, rng: np.random.Generator, whole: bool = True) -> Tensor:
    """The setting for each of `cases`. A range is uniform, over whole numbers if `whole`."""
    choices = np.array(options("", value))
    if not (isinstance(value, Mapping) and "low" in value):
        return torch.from_numpy(choices[rng.integers(len(choices), size=cases)])
    low, high = choices
    if whole:
        return torch.from_numpy(rng.integers(low, high + 1, cases))
    return torch.from_numpy(low + (high - low) * rng.random((cases, 1)))


def plain(value: Any) -> Any:
    """`value` in lists, dicts and Python's numbers, as a model file stores it."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _ordered(low: Any, high: Any) -> bool:
    try:
        return bool(np.all(np.less_equal(np.array(low, float), np.array(high, float))))
    except (TypeError, ValueError):
        return False
