"""Reading the scores of runs, evaluations and the jobs of Hydra multiruns from disk."""

import json
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from smdp.support.errors import SmdpError

METRICS = "metrics.json"
OVERRIDES = ".hydra/overrides.yaml"
# Names the folder to which `output_dir` sent a job's results.
OUTPUT_POINTER = ".hydra/output_dir.txt"


@dataclass(frozen=True)
class Job:
    """One run. `problem` says why it has no metrics, if it has none."""

    folder: Path
    overrides: dict[str, str]
    metrics: dict[str, dict[str, object]] = field(default_factory=dict)
    problem: str = ""


def read_jobs(sweeps: Sequence[Path]) -> list[Job]:
    """Every job at any depth below `sweeps`, once each.

    A folder with scores but without Hydra's record has the one override `run`, which names it.
    """
    scored: dict[Path, Path] = {}
    folders: dict[Path, Path] = {}
    for sweep in sweeps:
        found = sorted(file.parents[1] for file in sweep.rglob(OVERRIDES))
        results = sorted(file.parent for file in sweep.rglob(METRICS))
        if not found and not results:
            raise SmdpError(
                f"No job (a folder with {METRICS} or {OVERRIDES}) is in {str(sweep)!r}. "
                "Pass a folder that smdp.train or smdp.evaluate has written."
            )
        scored |= {folder.resolve(): folder for folder in results}
        folders |= {folder.resolve(): folder for folder in found}

    overrides = {folder: _read_overrides(folder) for folder in folders.values()}
    outputs = {folder: _output_folder(folder, overrides[folder]) for folder in overrides}
    # A job that was found both in Hydra's folder and in its output_dir counts once.
    outputs = {f: out for f, out in outputs.items() if out == f.resolve() or out not in folders}
    writers = Counter(outputs.values())
    jobs = [
        _read_job(folder, overrides[folder], output)
        if writers[output] == 1
        else Job(folder, overrides[folder], problem="it shares its output_dir with another job")
        for folder, output in outputs.items()
    ]
    others = [path for path in scored if path not in folders and writers[path] != 1]
    for path, name in zip(others, _short_names(others), strict=True):
        jobs.append(_read_job(scored[path], {"run": name}, path))
    return jobs


def _short_names(folders: Sequence[Path]) -> list[str]:
    """Their paths, without the parents that all of them share."""
    if not folders:
        return []
    shared = os.path.commonpath([folder.parent for folder in folders])
    return [folder.relative_to(shared).as_posix() for folder in folders]


def _read_overrides(folder: Path) -> dict[str, str]:
    file = folder / OVERRIDES
    items = _read_yaml(file)
    if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
        raise SmdpError(f"{str(file)!r} is not a list of key=value. Repair or remove that job.")
    pairs = (item.partition("=") for item in items)
    return {key.lstrip("+~"): "deleted" if key[:1] == "~" else value for key, _, value in pairs}


def _read_yaml(file: Path) -> object:
    try:
        return yaml.safe_load(file.read_bytes())
    except (OSError, yaml.YAMLError):
        return None


def _output_folder(folder: Path, overrides: dict[str, str]) -> Path:
    """The job's own folder, unless `output_dir` sent its results elsewhere."""
    if (folder / OUTPUT_POINTER).exists():
        return Path((folder / OUTPUT_POINTER).read_text("utf-8")).resolve()
    if "output_dir" not in overrides or (folder / METRICS).exists():
        return folder.resolve()
    launched_in = Path.cwd()
    match _read_yaml(folder / ".hydra" / "hydra.yaml"):
        case {"hydra": {"runtime": {"cwd": str(cwd)}}}:
            launched_in = Path(cwd)
    return (launched_in / overrides["output_dir"].strip("'\"")).resolve()


def _read_job(folder: Path, overrides: dict[str, str], output: Path) -> Job:
    try:
        metrics = json.loads((output / METRICS).read_bytes(), parse_int=_count)
    except FileNotFoundError:
        return Job(folder, overrides, problem="no metrics.json")
    except (OSError, ValueError) as error:
        return Job(folder, overrides, problem=f"unreadable metrics.json ({error})")
    if not isinstance(metrics, dict) or not all(isinstance(m, dict) for m in metrics.values()):
        return Job(folder, overrides, problem="metrics.json is not {method: {metric: value}}")
    if not any(metrics.values()):
        return Job(folder, overrides, problem="metrics.json is empty")
    return Job(folder, overrides, {method: _flat(scores) for method, scores in metrics.items()})


def _count(digits: str) -> int | float:
    """A count stays whole, unless it is too long for a float to hold exactly."""
    return int(digits) if len(digits) < 16 else float(digits)


def _flat(scores: dict[str, object], prefix: str = "") -> dict[str, object]:
    """{"a": {"b": 1}} becomes {"a.b": 1}, and a list becomes its text."""
    flat: dict[str, object] = {}
    for name, value in scores.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = str(value) if isinstance(value, list) else value
    return flat
