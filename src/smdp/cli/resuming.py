"""The settings of a resumed run, given those that its checkpoint stores."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from smdp.cli.recipe import FIXED, Settings
from smdp.problem.observation import Observation
from smdp.support.errors import SmdpError
from smdp.support.specs import renamed
from smdp.training.datamodule import AUTO


def keep_choices(settings: Settings, stored: Settings) -> None:
    """Give each fixed setting that is on auto the value that the run began with."""
    for section in FIXED:
        if isinstance(new := settings.get(section), dict):
            old = renamed(stored.get(section) or {})
            new.update({key: old[key] for key in new if new[key] == AUTO and key in old})


def require_same(settings: Settings, stored: Settings, path: Path) -> None:
    # The first release's recipes have no observation, and saw the whole end state.
    stored = {"observation": asdict(Observation())} | stored
    for key in [key for key in FIXED if key in stored]:
        for name, old, new in _differences(renamed(stored[key]), renamed(settings.get(key)), key):
            raise SmdpError(
                f"{path} was trained with {name}={old}, and this command has {name}={new}. "
                "Resume with the experiment and the overrides that the run began with."
            )


def _differences(old: Any, new: Any, name: str) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in (old.keys() & new.keys()) - {"curriculum"}:
            yield from _differences(old[key], new[key], f"{name}.{key}")
    elif old != new:
        yield name, old, new
