"""Writing trajectories to a file as they are made, so that a killed job can continue.

Each finished batch becomes a file of its own in the folder NAME.partial, because a kill can ruin a
NetCDF file that is open for writing. At the end they are joined, and the folder is removed.
"""

import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from filelock import FileLock, Timeout

from smdp.data.fingerprints import fingerprints
from smdp.data.simulation import require_disk
from smdp.data.simulation_inputs import SimulationInputs
from smdp.problem.simulator import Failures
from smdp.support.console import say
from smdp.support.errors import SmdpError
from smdp.support.files import atomic_path, write_text

if TYPE_CHECKING:
    from xarray import Dataset

_INPUTS = "smdp_inputs"  # The attribute that holds the fingerprints of what the file was made from.


@dataclass(frozen=True)
class Batch:
    """The numbers and the states (cases, time, channels, *grid) of the runs that did not fail."""

    cases: np.ndarray
    states: np.ndarray
    failures: Failures


def write_resumably(
    path: Path, inputs: SimulationInputs, batches: Callable[[int], Iterator[Batch]]
) -> "Dataset":
    """The file at `path`, opened lazily. `batches(done)` makes the cases from number `done` on."""
    folder, made_from = path.with_name(f"{path.name}.partial"), fingerprints(inputs)
    if not path.exists():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(folder / "lock", timeout=0):
                _fill(folder, inputs, made_from, batches)
                _join(folder, inputs, made_from).replace(path)
        except Timeout as error:
            raise SmdpError(f"Another process is writing {path}. Wait for it to end.") from error
        except OSError as error:
            raise SmdpError(f"Cannot write {path}: {error}. Choose another place.") from error
    dataset = _open(path, made_from)
    if (folder / "inputs.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
    return dataset


def _fill(
    folder: Path,
    inputs: SimulationInputs,
    made_from: dict[str, str],
    batches: Callable[[int], Iterator[Batch]],
) -> None:
    """Add the batches that the folder lacks. Each is named by the count of cases up to its end."""
    record = folder / "inputs.json"
    done = max((int(piece.stem) for piece in _pieces(folder)), default=0)
    if done and record.exists():
        fix = "Delete that folder to start again, or choose another path."
        _require_same(json.loads(record.read_text()), made_from, folder, fix)
        say(f"Continuing after {done} of {len(inputs)} cases.")
    for leftover in folder.glob(".*.partial.*"):
        leftover.unlink()
    require_disk(folder, (2 * len(inputs) - done) * inputs.trajectory_bytes)
    write_text(record, json.dumps(made_from))
    for batch in batches(done):
        done += batch.failures.runs
        with atomic_path(folder / f"{done:012}.npz") as temporary:
            failures = json.dumps(vars(batch.failures))
            np.savez(temporary, cases=batch.cases, states=batch.states, failures=failures)


def _pieces(folder: Path) -> list[Path]:
    return sorted(piece for piece in folder.glob("*.npz") if piece.stem.isdigit())


def _join(folder: Path, inputs: SimulationInputs, made_from: dict[str, str]) -> Path:
    """One NetCDF file of all the batches, of which only one is in memory at a time."""
    import netCDF4

    kept, failures = [], Failures()
    for piece in _pieces(folder):
        with np.load(piece) as batch:
            kept.append(batch["cases"])
            failures.add(Failures(**json.loads(batch["failures"].item())))
    cases = np.concatenate(kept)
    if not len(cases):  # Nothing is worth keeping, and a mended simulator should start afresh.
        shutil.rmtree(folder)
    # This stands in for the states, and takes no memory.
    blank = np.broadcast_to(np.zeros((), inputs.dtype), (len(cases), *inputs.trajectory_shape))
    dataset = inputs.dataset(cases, blank, failures).assign_attrs({_INPUTS: json.dumps(made_from)})
    with atomic_path(folder / "joined.nc") as temporary:
        dataset.drop_vars("state").to_netcdf(temporary, engine="netcdf4")
        with netCDF4.Dataset(temporary, "a") as file:
            for dim, size in dataset.sizes.items():
                if dim not in file.dimensions:
                    file.createDimension(str(dim), size)
            dims = [str(dim) for dim in dataset["state"].dims]
            states = file.createVariable("state", inputs.dtype.str[1:], dims, fill_value=False)
            states.setncatts(dataset["state"].attrs)
            first = 0
            for piece, its_cases in zip(_pieces(folder), kept, strict=True):
                if len(its_cases):
                    with np.load(piece) as batch:
                        states[first : first + len(its_cases)] = batch["states"]
                first += len(its_cases)
    return folder / "joined.nc"


def _open(path: Path, made_from: dict[str, str]) -> "Dataset":
    import xarray

    stored, fix = None, "Delete it, or choose another path."
    with (
        suppress(OSError, ValueError, KeyError),
        xarray.open_dataset(path, engine="netcdf4") as dataset,
    ):
        stored = json.loads(dataset.attrs[_INPUTS])
    if stored is None:
        raise SmdpError(f"{path} exists, and is no whole file of smdp.simulate. {fix}")
    _require_same(stored, made_from, path, fix)
    return dataset  # It opens the file again when values are read.


def _require_same(stored: dict[str, str], asked: dict[str, str], path: Path, fix: str) -> None:
    if changed := [name for name in asked if stored.get(name) != asked[name]]:
        raise SmdpError(
            f"{path} was made from other inputs. These differ: {', '.join(changed)}. {fix}"
        )
