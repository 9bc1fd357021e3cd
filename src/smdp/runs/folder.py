"""A run's folder: what it holds, and the guard against overwriting another run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from smdp.errors import SmdpError
from smdp.inference.storage import MODEL_FILE
from smdp.runs.console import say
from smdp.training.checkpoints import CHECKPOINT_FILE

CONFIG_FILE, METRICS_FILE, REPORT_FILE = "config.yaml", "metrics.json", "report.png"

# A resumed run may change its schedule and how it is scored, but not what it learns, or from what.
_FIXED_ON_RESUME = ("seed", "dataset", "solver", "model", "objective", "optimizer", "windows")


def require_free(folder: Path, fix: str) -> None:
    if folder.exists() and not folder.is_dir():
        raise SmdpError(f"output_dir={folder} is a file. Choose a folder.")
    names = (MODEL_FILE, CHECKPOINT_FILE, METRICS_FILE, REPORT_FILE, CONFIG_FILE)
    if found := [name for name in names if (folder / name).exists()]:
        raise SmdpError(f"{folder} already holds a run ({found[0]}). {fix}")


def find_checkpoint(folder: Path, resume: Path | None) -> Path | None:
    """The checkpoint that a run into `folder` continues from, if any."""
    source = resume.parent if resume and resume.is_file() else resume
    in_place = source is not None and source.resolve() == folder.resolve()
    if not in_place:
        require_free(folder, f"Continue it with resume={folder}, or choose another output_dir.")
    if resume is None:
        return None
    checkpoint = resume if resume.is_file() else resume / CHECKPOINT_FILE
    if checkpoint.exists():
        return checkpoint
    if (resume / MODEL_FILE).exists() or not (in_place or (resume / CONFIG_FILE).exists()):
        raise SmdpError(f"There is no {checkpoint} to resume from. Name the folder of a run.")
    say(f"{resume} has no checkpoint yet, so training starts from the beginning.")
    return None


def require_same_recipe(stored: dict[str, Any], current: dict[str, Any], path: Path) -> None:
    for key in _FIXED_ON_RESUME:
        for name, old, new in _differences(stored[key], current[key], key):
            raise SmdpError(
                f"{path} was trained with {name}={old}, and this command has {name}={new}. "
                "Resume with the experiment and the overrides that the run began with."
            )


def _differences(old: Any, new: Any, name: str) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old.keys() & new.keys():
            yield from _differences(old[key], new[key], f"{name}.{key}")
    elif old != new:
        yield name, old, new
