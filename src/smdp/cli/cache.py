"""The cache of generated trajectories, which any number of jobs may share."""

import hashlib
import inspect
import json
import os
from pathlib import Path
from typing import Any

from filelock import FileLock

from smdp.data.readers import open_trajectories
from smdp.data.readers.native import FORMAT_VERSION
from smdp.data.simulation import Simulation
from smdp.support.devices import Device
from smdp.support.errors import SmdpError
from smdp.support.moved import first_name
from smdp.support.specs import locate, renamed, targets

# Raise this whenever a change to one of smdp's solvers or starts changes the data.
_GENERATORS_VERSION = 1


def cache_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "smdp"
    return Path(os.environ.get("SMDP_CACHE") or base).expanduser()


def cached(
    simulation: Simulation,
    specs: dict[str, Any],
    cases: int,
    stream: int,
    label: str,
    device: Device = None,
) -> Path:
    """A file that begins with these trajectories. They are generated only if there is none.

    `specs` are those of the simulation's `starts` and `physics`.
    """
    folder, key = cache_folder(), cache_key(vars(simulation) | specs, stream)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / f"{key}.lock"):
            for leftover in folder.glob(f".{key}-*"):
                leftover.unlink()
            for path in sorted(folder.glob(f"{key}-*.h5")):
                if _holds(path, cases):
                    return path
            path = folder / f"{key}-{cases}.h5"
            simulation.write(path, cases, stream, label, device)
            return path
    except OSError as error:
        raise SmdpError(
            f"Cannot use the data cache {folder}: {error}. Set SMDP_CACHE to another folder."
        ) from error


def cache_key(settings: dict[str, Any], stream: int) -> str:
    """A digest of the settings, and of the source of any class that is the user's own."""
    settings = renamed(settings, first_name)
    versions = [FORMAT_VERSION, _GENERATORS_VERSION]
    digest = hashlib.sha256(json.dumps([settings, stream, versions], sort_keys=True).encode())
    for name in targets(settings):
        module = inspect.getmodule(locate(name))
        if not name.startswith("smdp.") and (source := getattr(module, "__file__", None)):
            digest.update(Path(source).read_bytes())
    return digest.hexdigest()[:20]


def _holds(path: Path, cases: int) -> bool:
    try:
        return len(open_trajectories(path)) >= cases
    except SmdpError:
        return False
