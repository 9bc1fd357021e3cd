"""The cache of generated trajectories, which any number of jobs may share."""

import hashlib
import inspect
import itertools
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from smdp.data.digests import digests
from smdp.data.readers import open_trajectories
from smdp.data.readers.native import FORMAT_VERSION
from smdp.data.resumable import OtherPhysics
from smdp.data.simulate import simulate
from smdp.data.simulation import Simulation
from smdp.data.simulation_inputs import SimulationInputs
from smdp.method.physics import Physics
from smdp.problem.agreement import Verdict
from smdp.support.devices import Device
from smdp.support.errors import SmdpError, warn
from smdp.support.moved import first_name
from smdp.support.specs import Spec, locate, renamed, targets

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
    key = cache_key(vars(simulation) | specs, stream)
    built_in = all(name.startswith("smdp.") for name in targets(specs))
    with _locked(key) as folder:
        for leftover in folder.glob(f".{key}-*"):
            leftover.unlink()
        for path in sorted(folder.glob(f"{key}-*.h5")):
            if _holds(path, cases) and (built_in or _is_current(path, simulation, stream, device)):
                return path
        # A job that still has the earlier physics may be reading the file of that name.
        names = (f"{key}-{cases}{variant}.h5" for variant in _variants())
        path = next(folder / name for name in names if not _holds(folder / name, cases))
        simulation.write(path, cases, stream, label, device)
        return path


def cached_runs(
    physics: Physics,
    spec: Spec,
    starts: np.ndarray,
    frames: int,
    parameters: dict[str, np.ndarray],
    context: np.ndarray | None,
    coords: dict[str, Any],
) -> Path:
    """The file of `smdp.simulate` for these arguments, which continues where a killed job ended."""
    inputs = SimulationInputs(physics, starts, frames, parameters, context, coords, None, 0)
    physics_spec = {
        name: x for name, x in spec.items() if name not in ("jobs", "batched", "timeout")
    }
    key = cache_key({"physics": physics_spec, "inputs": digests(inputs)}, 0)
    with _locked(key) as folder:
        variants = _variants()
        while True:
            path = folder / f"{key}{next(variants)}.nc"
            with suppress(OtherPhysics):
                simulate(physics, starts, frames, parameters, context, coords, path=path).close()
                return path


@contextmanager
def _locked(key: str) -> Iterator[Path]:
    """The cache's folder, while no other job works on the files of `key`."""
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / f"{key}.lock"):
            yield folder
    except OSError as error:
        raise SmdpError(
            f"Cannot use the data cache {folder}: {error}. Set SMDP_CACHE to another folder."
        ) from error


def cache_key(settings: dict[str, Any], stream: int) -> str:
    """A digest of the settings, and of the source of the user's classes and functions."""
    settings = renamed(settings, first_name)
    versions = [FORMAT_VERSION, _GENERATORS_VERSION]
    digest = hashlib.sha256(json.dumps([settings, stream, versions], sort_keys=True).encode())
    for name in targets(settings):
        module = inspect.getmodule(locate(name))
        if not name.startswith("smdp.") and (source := getattr(module, "__file__", None)):
            digest.update(Path(source).read_bytes())
    return digest.hexdigest()[:20]


def _variants() -> Iterator[str]:
    """Endings for files whose physics differs in a way that their key does not show."""
    yield ""
    yield from (f"-{number}" for number in itertools.count(2))


def _is_current(path: Path, simulation: Simulation, stream: int, device: Device) -> bool:
    verdict = simulation.compare(open_trajectories(path), stream, device)
    if verdict not in (Verdict.SAME, Verdict.CHANGED):
        warn(
            f"smdp cannot compare the solver with the one that made {path}: {verdict.value}. If "
            "you have changed something that it calls, delete that file."
        )
    return verdict is not Verdict.CHANGED


def _holds(path: Path, cases: int) -> bool:
    try:
        return len(open_trajectories(path)) >= cases
    except SmdpError:
        return False
