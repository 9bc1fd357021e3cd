"""From a recipe's `dataset` and `solver` to trajectories."""

import math
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch
import yaml

from smdp.data import splits
from smdp.data.cache import cached
from smdp.data.file_starts import FileStarts
from smdp.data.readers import check_finite, frame_spacing, open_trajectories
from smdp.data.simulation import Simulation, checked_step
from smdp.errors import SmdpError, refuse_unknown, require_count, unknown_name
from smdp.physics import Physics
from smdp.physics.surrogate import Surrogate
from smdp.runs.console import say
from smdp.runs.recipe import Recipe, section
from smdp.specs import Spec, accepts, build, locate

_FILE_KEYS = ("path", "key", "axes", "span", "simulate", "periodic")


@dataclass(frozen=True)
class Data:
    """
    Attributes:
        physics: the solver behind the data, where there is one.
        substeps: the steps of the recipe's solver in one frame of the data.
    """

    splits: splits.Splits
    physics: Physics | None
    substeps: int = 1


def is_learned(solver: Spec) -> bool:
    target = locate(solver["_target_"])
    return isinstance(target, type) and issubclass(target, Surrogate)


def own_arguments(solver: Spec) -> Spec:
    """`solver` without the keys, left over from the experiment's solver, that a user's lacks."""
    if solver["_target_"].startswith("smdp."):
        return solver
    unused = [key for key in solver if key != "_target_" and not accepts(solver, key)]
    groups = Path(str(files("smdp.conf"))).glob("solver/*.yaml")
    left_over = {key for file in groups for key in yaml.safe_load(file.read_bytes())}
    for key in set(unused) - left_over:
        raise SmdpError(f"{solver['_target_']} has no argument {key}. Remove solver.{key}.")
    if unused:
        say(f"{solver['_target_']} takes no {', '.join(unused)}: left out.")
    return {key: value for key, value in solver.items() if key not in unused}


def simulation_of(dataset: dict[str, Any], solver: Spec) -> Simulation:
    """The dataset's `physics` generates the data; by default that is the recipe's solver."""
    settings = {key: value for key, value in dataset.items() if key != "cases"}
    settings["physics"] = settings.get("physics") or solver
    return section(Simulation, settings, "dataset.")


def open_data(recipe: Recipe) -> Data:
    if "path" in recipe.dataset:
        return _from_file(recipe.dataset, recipe.solver)
    simulation = simulation_of(recipe.dataset, recipe.solver)
    physics = build(simulation.physics, Physics)
    parts = splits.generated(simulation, recipe.dataset["cases"], physics.dt, physics.channel_names)
    return Data(parts, physics)


def export(dataset: dict[str, Any], solver: Spec, split: str, path: Path, overwrite: bool) -> None:
    """Write the trajectories of one split of a generated dataset to `path`."""
    if "path" in dataset:
        raise SmdpError("This experiment reads its data from a file. Choose one that generates it.")
    if split not in splits.SPLITS:
        raise unknown_name("split", split, splits.SPLITS)
    if path.exists() and not overwrite:
        raise SmdpError(f"{path} exists. Choose another output, or add overwrite=true.")
    cases = require_count(f"dataset.cases.{split}", dataset["cases"][split])
    simulation_of(dataset, own_arguments(solver)).write(path, cases, splits.SPLITS.index(split))
    say(f"Wrote {path}: (cases, time, channels, *grid) = {open_trajectories(path).shape}")


def _from_file(dataset: dict[str, Any], solver: Spec) -> Data:
    refuse_unknown(dataset, _FILE_KEYS, "dataset.")
    path = Path(dataset["path"])
    physics = None if is_learned(solver) else build(solver, Physics)
    if dataset["simulate"] is None:
        source = open_trajectories(path, dataset["key"], dataset["axes"])
        say(f"Read {path.name}: {source.layout}")
    else:
        source = open_trajectories(_simulated(path, dataset, solver))
    spacing = frame_spacing(source, path)
    dt = spacing or (physics.dt if physics else 1.0)
    say(f"Shape (cases, time, channels, *grid): {tuple(source.shape)}")
    say(f"dt = {dt:.6g}" + ("" if spacing else ", assumed: the file has no times"))
    parts = splits.divided(source, dt, dataset["span"], str(path))
    check_finite(source, path)
    if physics is not None:
        _try_solver(physics, parts)
    # A solver that states its own dt may need steps that small to be stable.
    states_dt = physics is not None and ("dt" in vars(physics) or type(physics).dt != Physics.dt)
    substeps = math.ceil(dt / physics.dt - 1e-4) if physics and states_dt else 1
    return Data(parts, physics, max(1, substeps))


def _try_solver(physics: Physics, parts: splits.Splits) -> None:
    """One step on one case, so that a solver that does not fit the data fails at once."""
    starts, _, context = next(parts.end_points("train", 1, torch.empty(0)))
    moved = checked_step(physics.with_context(context), starts.requires_grad_(), physics.dt)
    if not moved.requires_grad:
        raise SmdpError(
            f"{type(physics).__name__}.step passes no gradient. Write it with torch operations, "
            "without NumPy or detach()."
        )


def _simulated(path: Path, dataset: dict[str, Any], solver: Spec) -> Path:
    """Trajectories that the user's solver makes from the start states in `path`."""
    if is_learned(solver):
        raise SmdpError("dataset.simulate needs a solver. Add solver._target_=your.module.Class.")
    where = {"path": str(path), "key": dataset["key"], "axes": dataset["axes"]}
    starts = FileStarts(**where)
    say(f"Read {path.name} as {len(starts)} start states: {starts.layout}")
    spec = {"_target_": "smdp.data.file_starts.FileStarts", "digest": starts.digest()} | where
    frames = require_count("dataset.simulate", dataset["simulate"])
    return cached(Simulation(spec, solver, frames), len(starts), 0, "trajectories")
