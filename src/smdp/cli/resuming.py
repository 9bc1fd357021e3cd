"""The settings of a resumed run, given those that its checkpoint stores."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from smdp.cli.recipe import FIXED, Recipe, Settings
from smdp.inference.builder import AUTO
from smdp.problem.observation import Observation
from smdp.support.console import say
from smdp.support.errors import SmdpError
from smdp.support.specs import renamed
from smdp.training.curricula import CONFIG_KEYS

_FOLLOWERS = ("fill.curriculum.steps", "finish.curriculum.steps")


def keep_choices(settings: Settings, stored: Settings) -> None:
    """Give each fixed setting that is on auto the value that the run began with."""
    for section in FIXED:
        if isinstance(new := settings.get(section), dict):
            old = renamed(stored.get(section) or {})
            new.update({key: old[key] for key in new if new[key] == AUTO and key in old})


def keep_schedule(recipe: Recipe, stored: Recipe, overridden: list[str]) -> None:
    """Give the curricula and the validation their stored values, except where overridden."""
    if not stored.settings:
        say("smdp.fit began this run, so the schedule is this command's and may differ from its.")

    def is_set(name: str) -> bool:
        return any(f"{key}.".startswith(f"{name}.") for key in overridden)

    for section in (*CONFIG_KEYS.values(), "validation"):
        new, old = recipe[section], renamed(stored[section])
        if not (new and old) or section in overridden or is_set(f"{section}._target_"):
            continue
        if new.get("_target_") != old.get("_target_"):
            for key in [key for key in new if not is_set(f"{section}.{key}")]:
                del new[key]
        for key, value in old.items():
            name, unset = f"{section}.{key}", new.get(key) in (AUTO, None)
            # The stages that fill in and finish take their length from an overridden one.
            follows = name in _FOLLOWERS and unset and is_set("curriculum.steps")
            if not (is_set(name) or follows):
                if not unset and new[key] != value:
                    say(f"Kept the run's {name}={value}, not {new[key]}. Override it to change it.")
                new[key] = value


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
