"""Writing trajectories as they are made, so that the same call can add those that are missing.

Each finished batch becomes a file of its own in the folder NAME.partial, because a kill can ruin a
NetCDF file that is open for writing. At the end they are joined, and the folder is removed.

The attribute `smdp_inputs`, or NAME.partial/inputs.json, holds the `digests` of the inputs. From
version 2 on it also has `version` and `block_size`, and no digest of the physics. The channels'
names are then arrays of characters.
"""

import json
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from filelock import FileLock, Timeout

from smdp.data.digests import digests, without_forcing
from smdp.data.run_files import is_zarr, open_runs, write_runs
from smdp.data.runner import CASES_COMPARED
from smdp.data.simulation_inputs import SimulationInputs
from smdp.problem.agreement import Verdict
from smdp.problem.simulator import Failures, Simulator
from smdp.support.console import say
from smdp.support.errors import SmdpError, warn
from smdp.support.files import atomic_path, require_disk, write_text
from smdp.support.generators import reseed, reseed_globals
from smdp.support.references import References

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT_VERSION = 2
_INPUTS = "smdp_inputs"


class OtherPhysics(SmdpError):
    """The stored runs are not those that this physics makes."""


@dataclass(frozen=True)
class _Part:
    """Stored runs that fit in memory: their numbers, and how to read their states."""

    cases: np.ndarray
    read: Callable[[], np.ndarray]


class RunStore:
    """The runs at `path` and in its folder NAME.partial."""

    def __init__(self, path: Path, inputs: SimulationInputs) -> None:
        self.path = path
        self.inputs = inputs
        self.folder = path.with_name(f"{path.name}.partial")
        self._digests = digests(inputs)
        self._file: Dataset | None = None

    def completed(self) -> "Dataset":
        """Run the cases that are missing, and return the file, opened lazily."""
        try:
            self._complete()
        finally:
            self._close()
        dataset = open_runs(self.path)
        # While it is open, a result keeps its own rows even if a later call replaces the file.
        # Version 1 is not safe to hold open; see `run_files`.
        if len(dataset["case"]) == len(self.inputs) or "version" not in dataset.attrs[_INPUTS]:
            dataset.close()  # It opens the file again when values are read.
        return dataset

    def _complete(self) -> None:
        finished = self._file_parts()
        if finished and (_count(finished) == len(self.inputs) or not self._may_write()):
            self._compare(finished)
            if _count(finished) == len(self.inputs) and (self.folder / "inputs.json").exists():
                shutil.rmtree(self.folder, ignore_errors=True)
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with FileLock(self.folder / "lock", timeout=0):
                try:
                    self._add_missing()
                finally:
                    if not self._pieces():
                        shutil.rmtree(self.folder, ignore_errors=True)
        except Timeout as error:
            if not finished:
                raise SmdpError(f"Another process is writing {self.path}. Wait for it.") from error
            say(f"Another process is trying the failed runs of {self.path} again.")
            self._compare(finished)
        except OSError as error:
            raise SmdpError(f"Cannot write {self.path}: {error}. Choose another place.") from error

    def _may_write(self) -> bool:
        if os.access(self.path.parent, os.W_OK):
            return True
        say(f"{self.path.parent} is read-only, so the failed runs are not tried again.")
        return False

    def _add_missing(self) -> None:
        inputs = self.inputs
        if (self.folder / "old").exists() and not self.path.exists():  # Killed within `_join`.
            (self.folder / "old").rename(self.path)
        finished = self._file_parts()  # Again, since another process may just have changed it.
        parts = finished + self._piece_parts(finished)
        verdict = self._compare(parts)
        stored = _numbers(parts)
        missing = np.setdiff1d(np.arange(len(inputs)), stored)
        if len(stored):
            say(f"Continuing with {len(missing)} of {len(inputs)} cases still to run.")
            # Those that have not been tried come first, as the others may well fail again.
            missing = np.roll(missing, -np.searchsorted(missing, stored[-1]))
        if verdict is Verdict.UNREPEATABLE:
            # A script that sets a seed would give the new runs the noise of the stored ones.
            physics = inputs.physics
            step = physics.function if isinstance(physics, Simulator) else physics
            reseed(References(step).objects.values())
            reseed_globals()
        for leftover in self.folder.glob(".*.partial.*"):
            leftover.unlink()
        require_disk(self.folder, (len(inputs) + len(missing)) * inputs.trajectory_bytes)
        write_text(self.folder / "inputs.json", self._record())
        failures = Failures(len(stored))
        number = max((int(piece.stem) for piece in self._pieces()), default=0)
        for batch in inputs.batches(missing, check=verdict is not Verdict.UNREPEATABLE):
            failures.add(batch.failures)
            if len(batch.cases):
                number += 1
                piece = self.folder / f"{number:012}.npz"
                with atomic_path(piece) as temporary:
                    np.savez(temporary, cases=batch.cases, states=batch.states)
                parts.append(_Part(batch.cases, partial(_read_piece, piece, "states")))
        if not finished or _count(parts) > _count(finished):
            self._join(parts, failures)
        for piece in self._pieces():
            piece.unlink()

    def _compare(self, parts: list[_Part]) -> Verdict:
        """Run a few stored cases again, and refuse another physics."""
        stored = _numbers(parts)
        if not len(stored):
            return Verdict.SAME
        cases = np.unique(stored[np.linspace(0, len(stored) - 1, CASES_COMPARED).astype(int)])
        states = [p.read()[p.cases == case] for case in cases for p in parts if case in p.cases]
        verdict = self.inputs.runner().compare(cases, np.concatenate(states))
        where = self.path if self.path.exists() else self.folder
        if verdict is Verdict.CHANGED:
            raise OtherPhysics(
                f"{where} was made with other physics: run again, its cases give other results. "
                "Delete it, or choose another path."
            )
        if verdict is not Verdict.SAME:
            warn(
                f"smdp cannot compare this physics with the one that made {where}: "
                f"{verdict.value}. If you have changed it, delete the stored runs."
            )
        return verdict

    def _file_parts(self) -> list[_Part]:
        self._close()
        if not self.path.exists():
            return []
        try:
            self._file = file = open_runs(self.path)
            record = json.loads(file.attrs[_INPUTS])
        except (OSError, ValueError, KeyError) as error:
            raise SmdpError(
                f"{self.path} exists, and is no whole file of smdp.simulate. Delete it, or choose "
                "another path."
            ) from error
        if "dt" not in record and file["time"].values[1] != self.inputs.physics.dt:
            record["dt"] = None  # Version 1 has no digest of it.
        self._adopt(record, self.path)
        size = self.inputs.block_size
        blocks = [file["state"][first : first + size] for first in range(0, len(file.case), size)]
        # Without the copy, each block would keep what it has read.
        return [_Part(x["case"].values, lambda x=x: x.copy(deep=False).values) for x in blocks]  # type: ignore[misc]

    def _piece_parts(self, finished: list[_Part]) -> list[_Part]:
        """The batches that hold a run which the file lacks."""
        parts = []
        joined = set(_numbers(finished).tolist())
        for piece in self._pieces():
            cases = _read_piece(piece, "cases")
            if len(cases) and joined.isdisjoint(cases.tolist()):
                parts.append(_Part(cases, partial(_read_piece, piece, "states")))
        record = self.folder / "inputs.json"
        if parts and record.exists():
            self._adopt(json.loads(record.read_text()), self.folder)
        return parts

    def _pieces(self) -> list[Path]:
        return sorted(piece for piece in self.folder.glob("*.npz") if piece.stem.isdigit())

    def _record(self) -> str:
        more = {"version": FORMAT_VERSION, "block_size": self.inputs.block_size}
        return json.dumps(self._digests | more)

    def _adopt(self, record: dict[str, Any], where: Path) -> None:
        """Refuse the runs of other inputs, and keep to the process noise of these."""
        if record.get("version", 1) > FORMAT_VERSION:
            raise SmdpError(f"{where} has format version {record['version']}. Upgrade smdp.")
        record = without_forcing() | record
        changed = [name for name, x in self._digests.items() if record.get(name, x) != x]
        if changed:
            names = [f"the physics' {n}" if n in ("dt", "diffusion") else n for n in changed]
            raise SmdpError(
                f"{where} was made from other inputs. These differ: {', '.join(names)}. Delete it, "
                "or choose another path."
            )
        self.inputs.block_size = record.get("block_size", self.inputs.block_size)

    def _join(self, parts: list[_Part], failures: Failures) -> None:
        """Make one file of all the parts, of which only one is in memory at a time."""
        inputs = self.inputs
        cases = _numbers(parts)
        # This stands in for the states, and takes no memory.
        blank = np.broadcast_to(np.zeros((), inputs.dtype), (len(cases), *inputs.trajectory_shape))
        dataset = inputs.dataset(cases, blank, failures).assign_attrs({_INPUTS: self._record()})
        joined = self.folder / ("joined.zarr" if is_zarr(self.path) else "joined.nc")
        contents = ((part.cases, part.read()) for part in parts)
        if is_zarr(self.path):
            for leftover in (joined, self.folder / "old"):
                shutil.rmtree(leftover, ignore_errors=True)
            write_runs(joined, dataset, contents)
            if self.path.exists():  # A folder cannot be replaced in one step.
                self.path.rename(self.folder / "old")
        else:
            with atomic_path(joined) as temporary:
                write_runs(temporary, dataset, contents)
        self._close()
        joined.replace(self.path)

    def _close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None


def _read_piece(piece: Path, name: str) -> np.ndarray:
    with np.load(piece) as batch:
        return batch[name]


def _numbers(parts: list[_Part]) -> np.ndarray:
    return np.sort(np.concatenate([np.zeros(0, int), *(part.cases for part in parts)]))


def _count(parts: list[_Part]) -> int:
    return sum(len(part.cases) for part in parts)
