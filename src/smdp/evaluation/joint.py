"""Simulation-based calibration, which judges whole samples rather than single cells.

If the samples come from the posterior, the truth is like one more of them. For any function f of a
state, its parameters and the readings, the rank of f(truth) among the f(samples) is then uniform.
The log-likelihood is an f that depends on all the cells together.
"""

from collections import defaultdict

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from smdp.evaluation.cases import Cases
from smdp.evaluation.misfit import solved
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA

LEVEL = 0.01  # the most often that exact samples fail
FEWEST_CASES = 10  # for a pass to say anything
_ROUNDING = 1e-4  # of the largest reading


class JointCalibration:
    """The ranks of the log-likelihood and of each unknown parameter; of a field, of its mean."""

    def __init__(self, seed: int = 0) -> None:
        self.rng = np.random.default_rng(seed)
        self.ranks: dict[str, list[np.ndarray]] = defaultdict(list)
        self.sampled = False

    def update(self, answer: Ensemble, cases: Cases) -> None:
        """`answer` has been `solved`."""
        if len(answer) < 2:
            return
        self.sampled = True
        # The truth may be given only what the samples have too.
        true = {n: x[None] for n, x in cases.parameters.items() if n in answer.parameters}
        if answer.residuals is not None:
            truth = solved(Ensemble(cases.start[None], true), cases)
            both = (_log_likelihoods(cases.problem, x, SIGMA in true) for x in (answer, truth))
            self._add("log_likelihood", *both)
        for name, values in true.items():
            known = values.reshape(1, len(cases.start), -1)
            samples = answer.parameters[name].reshape(len(answer), len(cases.start), -1)
            self._add(name, samples.where(~known.isnan(), torch.nan).nanmean(2), known.nanmean(2))

    def _add(self, name: str, samples: Tensor, truth: Tensor) -> None:
        known = ~truth[0].isnan()
        if known.any():
            both = torch.cat([truth, samples])[:, known].nan_to_num(-torch.inf).numpy(force=True)
            self.ranks[name].append(uniform_ranks(both[1:], both[0], self.rng))

    def compute(self) -> dict[str, float | str]:
        if not self.sampled:
            return {}
        if not self.ranks:
            return {"calibrated": "unknown: it needs a solver, and samples of all that is unknown"}
        ranks = {name: np.concatenate(parts) for name, parts in self.ranks.items()}
        values = {f"{name}.rank_p": uniformity(x) for name, x in ranks.items()}
        verdict: bool | str = min(values.values()) * len(values) >= LEVEL
        if verdict and min(map(len, ranks.values())) < FEWEST_CASES:
            verdict = f"unknown: it needs at least {FEWEST_CASES} cases"
        return {"calibrated": verdict, **values}


def uniform_ranks(samples: np.ndarray, truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The truth's rank among samples (M, cases), as a number (cases,) from 0 to 1.

    It is drawn within the rank's interval and those of its ties, which makes it exactly uniform.
    """
    below = (samples < truth).sum(0)
    ties = (samples == truth).sum(0)
    return (below + rng.random(len(below)) * (ties + 1)) / (len(samples) + 1)


def uniformity(ranks: np.ndarray) -> float:
    """A p-value, from Kolmogorov-Smirnov tests of the ranks and of their distance from the middle.

    The first finds a bias, and the second a wrong width.
    """
    tests = (scipy.stats.kstest(x, "uniform") for x in (ranks, abs(2 * ranks - 1)))
    return min(1.0, 2 * min(float(test.pvalue) for test in tests))


def _log_likelihoods(problem: Problem, members: Ensemble, own_sigma: bool) -> Tensor:
    """(members, cases). Without noise, it is minus the squared residual, plus a constant."""
    assert members.residuals is not None
    largest = problem.measurement.values.nan_to_num(0).abs().flatten(1).amax(1)
    values = []
    for member, residual in enumerate(members.residuals):
        own = problem.given({SIGMA: members.parameters[SIGMA][member]}) if own_sigma else problem
        # Rounding must not rank the truth above samples that fit readings without noise.
        exact = ~problem.noisy & (residual.abs().flatten(1).amax(1) <= _ROUNDING * largest)
        residual = residual.masked_fill(exact.view(-1, *[1] * (residual.ndim - 1)), 0)
        values.append(own.likelihood.log_prob(own, residual))
    return torch.stack(values)
