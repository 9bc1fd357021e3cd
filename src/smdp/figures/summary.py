"""The scores of many jobs, pooled over their seeds."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pandas as pd

from smdp.figures import text
from smdp.figures.jobs import Job
from smdp.figures.text import ERROR
from smdp.support.errors import SmdpError, unknown_name

# Jobs that differ only in these are repeats of one setting.
REPEAT_KEYS = ["seed", "output_dir", "resume"]


@dataclass(frozen=True)
class Summary:
    """Each job counts once.

    Attributes:
        keys: the overrides that vary between the jobs, apart from the seed.
        methods: in the order in which to show them.
        cells: a row for each `metric`, `method` and `setting`, which is a value for each key. Its
            `mean` and `std` are over the `n` finite values, and the other jobs are `non_finite` or
            `missing`. `error` is `std`, or for one job its standard error over the cases. `exact`
            is the count, the truth value or the text on which all its jobs agree, or else "".
    """

    jobs: Sequence[Job]
    keys: list[str]
    methods: list[str]
    cells: pd.DataFrame

    def scores(self) -> pd.DataFrame:
        """The cells, without the standard errors that stand beside their metric as `error`."""
        return self.cells[~self.cells.metric.isin(self.cells.metric + ERROR)]

    def notes(self) -> list[str]:
        """How many jobs count, and what ± means."""
        scores = self.scores()
        repeats = scores.n[scores.error.notna()]
        notes = [
            f"{sum(not job.problem for job in self.jobs)} of {len(self.jobs)} jobs have metrics"
        ]
        if (repeats > 1).any():
            notes.append("n jobs of one setting give their mean ± standard deviation")
        if (repeats == 1).any():
            notes.append("a single job gives its value ± standard error over the cases")
        return notes


def summarise(
    jobs: Sequence[Job], metrics: Sequence[str] | None, methods: Sequence[str] | None
) -> Summary:
    """`metrics` and `methods` choose and order the cells. None stands for all."""
    if all(job.problem for job in jobs):
        raise SmdpError(
            f"None of the {len(jobs)} jobs has metrics; the first: {text.plain(jobs[0].problem)}. "
            "Wait for the sweep to finish, or look in the jobs' logs."
        )
    overrides = pd.DataFrame([job.overrides for job in jobs], dtype=object)
    keys = [k for k in overrides if k not in REPEAT_KEYS and overrides[k].nunique(dropna=False) > 1]
    pairs = dict.fromkeys(
        (method, name) for job in jobs for method in job.metrics for name in job.metrics[method]
    )
    methods = _choose("method", methods, (method for method, _ in pairs))
    rows = (job.metrics[method] for job in jobs for method in job.metrics if method in methods)
    metrics = _choose("metric", metrics, text.in_order(rows))

    def setting_of(job: Job) -> tuple[str, ...]:
        return tuple(job.overrides.get(key, "default") for key in keys)

    ordered = sorted(jobs, key=lambda job: [(text.as_number(v), v) for v in setting_of(job)])
    repeats = {setting: list(own) for setting, own in groupby(ordered, setting_of)}
    cells = [
        {"setting": setting, "method": method, "metric": metric}
        | _pooled([job.metrics.get(method, {}) for job in own], metric)
        for metric in metrics
        for method in methods
        if (method, metric) in pairs
        for setting, own in repeats.items()
    ]
    return Summary(jobs, keys, methods, pd.DataFrame(cells))


def _choose(kind: str, wanted: Sequence[str] | None, found: Iterable[str]) -> list[str]:
    known = list(dict.fromkeys(found))
    for name in wanted or ():
        if name not in known:
            raise unknown_name(kind, name, map(text.plain, known))
    return list(dict.fromkeys(wanted or known))


def _pooled(repeats: Sequence[dict[str, object]], metric: str) -> dict[str, Any]:
    values = [scores.get(metric, "") for scores in repeats]
    finite = pd.Series([value for value in values if _is_finite(value)], dtype=float)
    missing = sum(isinstance(value, str) for value in values)
    error = finite.std()
    if len(values) == len(finite) == 1 and _is_finite(repeats[0].get(metric + ERROR)):
        error = repeats[0][metric + ERROR]
    exact = ""
    if len(set(values)) == 1 and isinstance(values[0], int | str):
        exact = str(values[0])
    elif all(isinstance(value, bool) for value in values):
        exact = f"True in {values.count(True)} of {len(values)}"
    return {
        "mean": finite.mean(),
        "std": finite.std(),
        "n": len(finite),
        "non_finite": len(values) - len(finite) - missing,  # Strict JSON writes null for NaN.
        "missing": missing,
        "error": error,
        "exact": exact,
    }


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)
