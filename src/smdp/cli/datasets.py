"""From a recipe's `dataset` and `solver` to trajectories."""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from smdp.cli.cache import cached, cached_runs
from smdp.cli.recipe import Recipe, is_learned, section
from smdp.data.file_starts import FileStarts
from smdp.data.readers import open_trajectories, read
from smdp.data.simulation import Simulation
from smdp.data.sources import open_splits
from smdp.data.splits import SPLITS, Splits, generated
from smdp.data.starts import Starts
from smdp.method.physics import Physics
from smdp.problem.simulator import Simulator
from smdp.support.console import say
from smdp.support.devices import Device
from smdp.support.errors import SmdpError, refuse_unknown, require_count, unknown_name
from smdp.support.files import warn_of_suffix
from smdp.support.specs import FUNCTION, Spec, accepts, build
from smdp.training.datamodule import AUTO, WindowData

_FILE_KEYS = ("path", "key", "axes", "forcing", "span", "simulate", "periodic")


def open_data(recipe: Recipe, device: Device = None) -> tuple[WindowData, Physics | None]:
    """The trajectories, and the solver, unless the recipe learns its physics.

    Data that has to be generated is made on `device`.
    """
    dataset, solver = recipe["dataset"], recipe["solver"]
    physics = None if recipe.learned else build(solver, Physics)
    if "path" in dataset:
        splits = _from_file(dataset, solver, device, recipe.settings.get("unknown") or ())
    else:
        splits = _generated(dataset, solver, device)
    data = WindowData(splits, periodic=dataset.get("periodic", AUTO), **recipe["windows"])
    data.adopt_dt(physics)
    return data, physics


def own_arguments(solver: Spec) -> Spec:
    """`solver` without the keys, left over from the experiment's solver, that a user's lacks."""
    if solver["_target_"].startswith("smdp.") and FUNCTION not in solver:
        return solver
    unused = [key for key in solver if key != "_target_" and not accepts(solver, key)]
    groups = Path(str(files("smdp.conf"))).glob("solver/*.yaml")
    left_over = {key for file in groups for key in yaml.safe_load(file.read_bytes())}
    for key in set(unused) - left_over:
        raise SmdpError(f"{solver['_target_']} has no argument {key}. Remove solver.{key}.")
    if unused:
        say(f"{solver['_target_']} takes no {', '.join(unused)}: left out.")
    return {key: value for key, value in solver.items() if key not in unused}


def export(
    dataset: dict[str, Any], solver: Spec, split: str, path: Path, overwrite: bool, device: Device
) -> None:
    """Write the trajectories of one split of a generated dataset to `path`."""
    if "path" in dataset:
        raise SmdpError("This experiment reads its data from a file. Choose one that generates it.")
    if split not in SPLITS:
        raise unknown_name("split", split, SPLITS)
    if path.exists() and not overwrite:
        raise SmdpError(f"{path} exists. Choose another output, or add overwrite=true.")
    warn_of_suffix(path, "HDF5", [".h5"])
    cases = require_count(f"dataset.cases.{split}", dataset["cases"][split])
    _simulation(dataset, own_arguments(solver))[0].write(
        path, cases, SPLITS.index(split), device=device
    )
    say(f"Wrote {path}: (cases, time, channels, *grid) = {open_trajectories(path).shape}")


def _simulation(dataset: dict[str, Any], solver: Spec) -> tuple[Simulation, dict[str, Spec]]:
    """The dataset's `physics` generates the data; by default that is the recipe's solver."""
    specs = {"starts": dataset["starts"], "physics": dataset.get("physics") or solver}
    objects = {
        "starts": build(specs["starts"], Starts),
        "physics": build(specs["physics"], Physics),
    }
    settings = {key: value for key, value in dataset.items() if key not in ("cases", "periodic")}
    return section(Simulation, settings | objects, "dataset."), specs


def _generated(dataset: dict[str, Any], solver: Spec, device: Device) -> Splits:
    """Each split comes from its own random stream."""
    (simulation, specs), cases = _simulation(dataset, solver), dataset["cases"]
    return generated(
        simulation,
        cases,
        lambda split: cached(
            simulation, specs, cases[split], SPLITS.index(split), f"{split} data", device
        ),
    )


def _from_file(
    dataset: dict[str, Any], solver: Spec, device: Device, unknown: Sequence[str]
) -> Splits:
    refuse_unknown(dataset, _FILE_KEYS, "dataset.")
    path = Path(dataset["path"])
    if dataset["simulate"] is None:
        source = read(path, dataset["key"], dataset["axes"], dataset.get("forcing"))
    elif dataset.get("forcing"):
        raise SmdpError(
            "dataset.simulate takes no dataset.forcing. Make the trajectories with "
            "smdp.simulate(..., forcing=, path=), and train on that file."
        )
    else:
        source = open_trajectories(_simulated(path, dataset, solver, device))
    return open_splits(source, None, None, dataset["span"], str(path), unknown)


def _simulated(path: Path, dataset: dict[str, Any], solver: Spec, device: Device) -> Path:
    """Trajectories that the user's solver makes from the start states in `path`."""
    if is_learned(solver):
        raise SmdpError("dataset.simulate needs a solver. Add solver._target_=your.module.Class.")
    where = {"path": str(path), "key": dataset["key"], "axes": dataset["axes"]}
    starts = FileStarts(**where)
    say(f"Read {path.name} as {len(starts)} start states: {starts.layout}")
    frames = require_count("dataset.simulate", dataset["simulate"])
    physics = build(solver, Physics)
    if isinstance(physics, Simulator):  # Its runs may be long, and may fail.
        given = starts.states, frames + 1, starts.stored_parameters, starts.context, starts.coords
        return cached_runs(physics, solver, *given)
    spec = {"_target_": "smdp.data.file_starts.FileStarts", "digest": starts.digest()} | where
    simulation = Simulation(starts, physics, frames)
    return cached(
        simulation, {"starts": spec, "physics": solver}, len(starts), 0, "trajectories", device
    )
