"""A run's folder: what it holds, and the guard against overwriting another run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from smdp.evaluation.results import METRICS_FILE, REPORT_FILE
from smdp.model.file import MODEL_FILE
from smdp.support.console import say
from smdp.support.errors import SmdpError
from smdp.support.files import write_text
from smdp.training.checkpoints import CHECKPOINT_FILE

CONFIG_FILE, WANDB_FILE = "config.yaml", "wandb.json"

_RESULTS = (MODEL_FILE, CHECKPOINT_FILE, METRICS_FILE, REPORT_FILE)
_LOCK_FILE = ".lock"
_CONFIG_HEADER = "# The resolved settings of an smdp run.\n"


def require_free(folder: Path, fix: str) -> None:
    if folder.exists() and not folder.is_dir():
        raise SmdpError(f"output_dir={folder} is a file. Choose a folder.")
    if found := [name for name in _RESULTS if (folder / name).exists()]:
        raise SmdpError(f"{folder} already holds a run ({found[0]}). {fix}")
    # Ours alone is what a run leaves that failed before its first checkpoint: nothing to protect.
    config = folder / CONFIG_FILE
    if config.exists() and not config.read_bytes().startswith(_CONFIG_HEADER.encode()):
        raise SmdpError(f"{folder} holds another {CONFIG_FILE}. Choose another output_dir.")


def write_config(folder: Path, settings: dict[str, Any]) -> None:
    write_text(folder / CONFIG_FILE, _CONFIG_HEADER + yaml.safe_dump(settings, sort_keys=False))


def source_folder(resume: Path | None) -> Path | None:
    """The folder of the run that `resume`, a folder or a checkpoint, names."""
    return resume.parent if resume and resume.is_file() else resume


@contextmanager
def claim(folder: Path, resume: Path | None) -> Iterator[Path | None]:
    """Keep other jobs out of `folder`. Yields the checkpoint to continue from, if any."""
    checkpoint = _find_checkpoint(folder, resume)
    # The system releases this lock when its process dies, so it never goes stale.
    lock = FileLock(folder / _LOCK_FILE, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise SmdpError(
            f"Another job is running in {folder}. Wait for it, or choose another output_dir."
        ) from None
    except OSError as error:
        raise SmdpError(
            f"Cannot write to {folder}: {error.strerror}. Choose another output_dir."
        ) from error
    try:
        _remove_leftovers(folder)
        if resume and not checkpoint:
            say(f"{resume} has no checkpoint yet, so training starts from the beginning.")
        yield checkpoint
    finally:
        lock.release()


def _remove_leftovers(folder: Path) -> None:
    """The temporary files of a job that was killed while it wrote."""
    for file in map(Path, (*_RESULTS, CONFIG_FILE, WANDB_FILE, "logs/*/metrics.csv")):
        for leftover in folder.glob(str(file.with_name(f".{file.stem}.*.partial{file.suffix}"))):
            leftover.unlink()


def _find_checkpoint(folder: Path, resume: Path | None) -> Path | None:
    source = source_folder(resume)
    in_place = source is not None and source.resolve() == folder.resolve()
    if not in_place:
        require_free(folder, f"Choose another output_dir, or add resume={folder} to its command.")
    if resume is None:
        return None
    checkpoint = resume if resume.is_file() else resume / CHECKPOINT_FILE
    if checkpoint.exists():
        return checkpoint
    began = in_place or any((resume / name).exists() for name in (_LOCK_FILE, CONFIG_FILE))
    if (resume / MODEL_FILE).exists() or not began:
        raise SmdpError(f"There is no {checkpoint} to resume from. Name the folder of a run.")
    require_free(folder, "Choose another output_dir.")
    return None
