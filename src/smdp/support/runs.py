"""Running a user's NumPy function on many cases, any of which may fail.

Worker processes import this module, so it does without torch.
"""

import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from smdp.support.errors import SmdpError

# The keyword arguments of the function, each with a row for each case.
Keywords = dict[str, np.ndarray]
# The states (cases, frames, channels, *grid), NaN where a run failed, and why the first one did.
Outcome = tuple[np.ndarray, str | None]

_TASKS_PER_WORKER = 4  # Several, so that a slow run does not leave the other workers idle.


@dataclass(frozen=True)
class Runs:
    """Runs `function(state, dt, **keywords)` from each case, and keeps the states at `frames`.

    Attributes:
        frames: rising counts of calls, from 1 on.
        batched: the function takes many cases at once.
        timeout: the seconds that one run may take.
        twice: each call is made twice, and the second counts. That changes the outcome only if
            the function is random or keeps state, even where each worker has a new copy of it.
    """

    function: Callable[..., Any]
    dt: float
    frames: Sequence[int]
    batched: bool = False
    timeout: float | None = None
    twice: bool = False

    def __call__(self, x: np.ndarray, keywords: Keywords, jobs: int) -> Outcome:
        """The outcome for the states x (cases, channels, *grid), shared among joblib's workers."""
        import joblib

        workers = joblib.effective_n_jobs(jobs)
        tasks = workers if self.batched or workers == 1 else workers * _TASKS_PER_WORKER
        shares = np.array_split(np.arange(len(x)), min(max(tasks, 1), len(x)))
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
        from smdp.support.child import ChildEnded, TimeLimited

        run = self._caught if self.timeout is None else TimeLimited(self._caught, self.timeout)

        def attempt(first: int, last: int) -> Outcome:
            rows = slice(first, last)
            try:
                states, cause = run(x[rows], _rows(keywords, rows))
            except ChildEnded as ended:
                states, cause = None, str(ended)
            if states is not None:
                return states, cause
            if last - first == 1:
                return np.full((1, len(self.frames), *x.shape[1:]), np.nan, x.dtype), cause
            # Halving a batch that failed finds the cases at fault, and saves the others.
            middle = (first + last) // 2
            return _joined([attempt(first, middle), attempt(middle, last)])

        if self.batched:
            return attempt(0, len(x))
        return _joined([attempt(case, case + 1) for case in range(len(x))])

    def _caught(self, x: np.ndarray, keywords: Keywords) -> tuple[np.ndarray | None, str | None]:
        try:
            return self._run(x, keywords)
        except (Exception, SystemExit):
            return None, traceback.format_exc()

    def _run(self, x: np.ndarray, keywords: Keywords) -> Outcome:
        states = np.empty((len(x), len(self.frames), *x.shape[1:]), x.dtype)
        largest, running, cause = np.finfo(x.dtype).max, np.arange(len(x)), None
        for count in range(1, self.frames[-1] + 1):
            if self.twice:
                self._step(x, keywords)
            x = self._step(x, keywords)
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

    def _step(self, x: np.ndarray, keywords: Keywords) -> np.ndarray:
        """One call. The function gets copies, into which it is free to write."""
        given = (x if self.batched else x[0]).astype(np.float64, order="C")
        own = {name: v.copy() if self.batched else _first(v) for name, v in keywords.items()}
        returned = self.function(given, self.dt, **own)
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
    causes = (cause for _, cause in outcomes if cause)
    return np.concatenate([states for states, _ in outcomes]), next(causes, None)
