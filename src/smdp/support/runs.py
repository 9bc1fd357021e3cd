"""Running a user's NumPy function on many cases, any of which may fail.

Worker processes import this module, so it does without torch.
"""

import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from smdp.support.child import ChildEnded, TimeLimited
from smdp.support.errors import SmdpError, warn
from smdp.support.portable import Parcel, Portable

# The keyword arguments of the function, each with a row for each case.
Keywords = dict[str, np.ndarray]
_TASKS_PER_WORKER = 4  # Several, so that a slow run does not leave the other workers idle.


class Outcome(NamedTuple):
    """
    Attributes:
        states: (cases, frames, channels, *grid), NaN where a run failed.
        cause: why the first one did.
        unshared: the module variables that had other values in a worker than in the caller.
    """

    states: np.ndarray
    cause: str | None
    unshared: Sequence[str]


def workers_for(jobs: int) -> int:
    """How many runs take place at once. joblib's own count for Dask is always the whole cluster."""
    import joblib

    if jobs == 1:
        return 1
    available = max(1, joblib.effective_n_jobs(jobs))
    return available if jobs == -1 else min(jobs, available)


@dataclass(frozen=True)
class Runs:
    """Runs `function(state, dt, **keywords)` from each case, and keeps the states at `frames`.

    Attributes:
        frames: rising counts of calls, from 1 on.
        batched: the function takes many cases at once.
        timeout: the seconds that one run may take.
        twice: each call is made twice, and the second counts. That changes the outcome only if
            the function is random or keeps state, even where each worker has a new copy of it.
        series: the keywords that are forcing, (cases, time, ...). Each call gets the value at its
            middle, and `substeps` calls lead from one value to the next.
        time: that at which the run begins, if the function takes `t`.
    """

    function: Portable | Parcel
    dt: float
    frames: Sequence[int]
    batched: bool = False
    timeout: float | None = None
    twice: bool = False
    series: Sequence[str] = ()
    substeps: int = 1
    time: float | None = None

    def __call__(self, x: np.ndarray, keywords: Keywords, jobs: int) -> Outcome:
        """The outcome for the states x (cases, channels, *grid), shared among joblib's workers."""
        outcome = self._share(x, keywords) if jobs == 1 else self._shared_out(x, keywords, jobs)
        if outcome.unshared:
            warn(
                f"The workers have other values of {', '.join(outcome.unshared)} than this "
                "process, because under jobs= or timeout= each imports the module from its file. "
                "Pass such values as parameters, or bind them with functools.partial."
            )
        return outcome

    def _shared_out(self, x: np.ndarray, keywords: Keywords, jobs: int) -> Outcome:
        import joblib

        workers = workers_for(jobs)
        # Dask starts as many tasks as its cluster can take, so only their number limits it.
        limited = workers < joblib.effective_n_jobs(jobs)
        tasks = workers if self.batched or limited or workers == 1 else workers * _TASKS_PER_WORKER
        shares = np.array_split(np.arange(len(x)), min(tasks, len(x)))
        try:
            outcomes = joblib.Parallel(jobs, batch_size=1, max_nbytes=None)(
                joblib.delayed(self._share)(x[rows], _rows(keywords, rows)) for rows in shares
            )
        except BrokenExecutor as error:
            raise SmdpError(
                "A worker process died. If the simulator can crash, give the Simulator a timeout=: "
                f"each crash then costs one run only. joblib says: {error}"
            ) from error
        return _joined(outcomes)

    def _share(self, x: np.ndarray, keywords: Keywords) -> Outcome:
        """One worker's cases."""
        if self.timeout is None:
            run = self._loaded()
        else:
            run = TimeLimited(self._loaded, 2 * self.timeout if self.twice else self.timeout)

        def attempt(first: int, last: int) -> Outcome:
            rows = slice(first, last)
            try:
                states, cause, unshared = run(x[rows], _rows(keywords, rows))
            except ChildEnded as ended:
                states = None
                cause = str(ended)
                unshared = ()
            if states is not None:
                return Outcome(states, cause, unshared)
            if last - first == 1:
                failed = np.full((1, len(self.frames), *x.shape[1:]), np.nan, x.dtype)
                return Outcome(failed, cause, unshared)
            # Halving a batch that failed finds the cases at fault, and saves the others.
            middle = (first + last) // 2
            return _joined([attempt(first, middle), attempt(middle, last)])

        if self.batched:
            return attempt(0, len(x))
        return _joined([attempt(case, case + 1) for case in range(len(x))])

    def _loaded(self) -> Callable[..., Any]:
        """A run in the process that calls this. It gives None for states if the function raises."""
        function, unshared = self.function.load()

        def run(x: np.ndarray, keywords: Keywords) -> Any:
            try:
                return *self._run(function, x, keywords), unshared
            except (Exception, SystemExit):
                return None, traceback.format_exc(), unshared

        return run

    def _run(
        self, function: Callable[..., Any], x: np.ndarray, keywords: Keywords
    ) -> tuple[np.ndarray, str | None]:
        states = np.empty((len(x), len(self.frames), *x.shape[1:]), x.dtype)
        largest, running, cause = np.finfo(x.dtype).max, np.arange(len(x)), None
        for count in range(1, self.frames[-1] + 1):
            if self.twice:
                self._step(function, x, keywords, count - 1)
            x = self._step(function, x, keywords, count - 1)
            if not np.abs(x).max() <= largest:  # NaN fails this comparison too.
                finite = (np.abs(x) <= largest).reshape(len(x), -1).all(axis=1)
                cause = cause or f"The step function returned NaN or overflowed in step {count}."
                states[running[~finite]] = np.nan
                x, keywords, running = x[finite], _rows(keywords, finite), running[finite]
                if not len(running):
                    break
            if count in self.frames:
                states[running, self.frames.index(count)] = x
        return states, cause

    def _step(
        self, function: Callable[..., Any], x: np.ndarray, keywords: Keywords, done: int
    ) -> np.ndarray:
        """The call after `done` others. It gets copies, into which it is free to write."""
        frame, within = divmod(done, self.substeps)
        share = (within + 0.5) / self.substeps
        keywords = keywords | {
            name: (1 - share) * keywords[name][:, frame] + share * keywords[name][:, frame + 1]
            for name in self.series
        }
        given = (x if self.batched else x[0]).astype(np.float64, order="C")
        own = {name: v.copy() if self.batched else _first(v) for name, v in keywords.items()}
        if self.time is not None:
            own["t"] = self.time + done * self.dt
        returned = function(given, self.dt, **own)
        moved = np.asarray(returned)
        if moved.shape != given.shape or moved.dtype.kind not in "fiub":
            got = "None" if returned is None else f"{moved.dtype} of shape {moved.shape}"
            raise SmdpError(
                f"The step function must return real numbers of its input's shape {given.shape}, "
                f"not {got}."
            )
        if np.ma.isMaskedArray(returned):
            moved = np.where(returned.mask, np.nan, moved)
        return moved if self.batched else moved[None]


def _first(values: np.ndarray) -> float | np.ndarray:
    return values[0].item() if values.ndim == 1 else values[0].copy()


def _rows(keywords: Keywords, rows: slice | np.ndarray) -> Keywords:
    return {name: values[rows] for name, values in keywords.items()}


def _joined(outcomes: Sequence[Outcome]) -> Outcome:
    if len(outcomes) == 1:
        return outcomes[0]
    states = np.concatenate([outcome.states for outcome in outcomes])
    cause = next((outcome.cause for outcome in outcomes if outcome.cause), None)
    unshared = sorted({name for outcome in outcomes for name in outcome.unshared})
    return Outcome(states, cause, unshared)
