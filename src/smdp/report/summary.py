"""The statistics of a sweep: each metric, over the jobs that differ only in their seed."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from smdp.errors import unknown_name
from smdp.report.jobs import Job
from smdp.report.text import as_number, plain

# Jobs that differ only in these are repeats of one setting.
REPEAT_KEYS = ("seed", "output_dir", "resume")
# Stands for an override that other jobs give and this one does not.
DEFAULT = "default"

Setting = tuple[str, ...]


@dataclass(frozen=True)
class Cell:
    """One metric of one method, over the jobs of one setting. Each job counts once."""

    values: list[float]
    non_finite: int
    missing: int

    @property
    def mean(self) -> float | None:
        return statistics.mean(self.values) if self.values else None

    @property
    def std(self) -> float | None:
        """The sample standard deviation, which one value does not have."""
        return statistics.stdev(self.values) if len(self.values) > 1 else None


@dataclass(frozen=True)
class Summary:
    """`cells[metric][method][setting]`, where a setting holds a value for each of `keys`."""

    keys: list[str]
    settings: list[Setting]
    cells: dict[str, dict[str, dict[Setting, Cell]]]


def summarise(
    jobs: Sequence[Job], metrics: Sequence[str] | None, methods: Sequence[str] | None
) -> Summary:
    """Group `jobs` by the overrides that vary. Keep the named metrics and methods, or all."""
    keys = [
        key
        for key in dict.fromkeys(key for job in jobs for key in job.overrides)
        if key not in REPEAT_KEYS and len({job.overrides.get(key) for job in jobs}) > 1
    ]
    groups: dict[Setting, list[Job]] = {}
    for job in jobs:
        groups.setdefault(tuple(job.overrides.get(key, DEFAULT) for key in keys), []).append(job)
    settings = sorted(groups, key=lambda setting: [natural_order(value) for value in setting])

    pairs = [
        (method, name) for job in jobs for method in job.metrics for name in job.metrics[method]
    ]
    methods = _choose("method", methods, (method for method, _ in pairs))
    metrics = _choose("metric", metrics, (name for method, name in pairs if method in methods))
    cells = {
        metric: {
            method: {setting: _cell(groups[setting], method, metric) for setting in settings}
            for method in methods
            if (method, metric) in pairs
        }
        for metric in metrics
    }
    return Summary(keys, settings, cells)


def natural_order(value: str) -> tuple[float, str]:
    """Numbers by size, then words."""
    number = as_number(value)
    return (math.inf if number is None else number, value)


def _choose(kind: str, wanted: Sequence[str] | None, found: Iterable[str]) -> list[str]:
    known = list(dict.fromkeys(found))
    for name in wanted or ():
        if name not in known:
            raise unknown_name(kind, name, map(plain, known))
    return list(wanted or known)


def _cell(jobs: Sequence[Job], method: str, metric: str) -> Cell:
    given = [job.metrics[method][metric] for job in jobs if metric in job.metrics.get(method, {})]
    # Strict JSON has no NaN, and writes null in its place.
    numbers = [math.nan if v is None else v for v in given if v is None or isinstance(v, float)]
    values = [number for number in numbers if math.isfinite(number)]
    return Cell(values, non_finite=len(numbers) - len(values), missing=len(jobs) - len(numbers))
