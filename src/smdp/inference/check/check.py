"""The p-value of each case, and the warning that explains a small one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from smdp.inference.base import Step, residuals
from smdp.inference.check.fit import NOISE_TESTS, Finding, bound_findings, noise_findings
from smdp.inference.check.reference import SUSPECT, Reference
from smdp.inference.check.statistics import (
    LACK_OF,
    MISFIT,
    OF_THE_END,
    WORST_READING,
    covariates,
    statistics,
)
from smdp.inference.data import Data
from smdp.inference.estimators.base import Estimator
from smdp.inference.part import Arguments
from smdp.inference.samplers.base import Sampler
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.support.console import say
from smdp.support.errors import SuspectWarning, warn

_CASES_NAMED = 3
_READINGS_NAMED = 3
_MEASUREMENTS = 128  # Where the cases are fewer, each is measured again.
_MOST_REPEATS = 8
_NEAR_A_BOUND = 0.1  # a p-value at which a bound may explain why another test fails
_FALSE_ALARMS = 0.15  # the share of the trial's cases that a test may fail, and stay
_FEWEST_TRIED = 4  # cases. Fewer do not show that a heuristic passes a test.


@dataclass
class Check:
    """A case's p-value is the least of three, each of which allows for its number of tests.

    One compares the net's answer with those to the validation cases. One asks whether the residuals
    of corrected samples are the declared noise. One asks whether a parameter is beyond its prior.

    Attributes:
        references: the `Reference` of the validation cases for "ode" and for "sde".
        noise_tests: those of `NOISE_TESTS` that it makes.
        bounds: whether it tests the parameters.
        slack: the factor by which the noise may exceed σ, as no solver is exact.
    """

    references: dict[str, dict] = field(default_factory=dict, repr=False)
    noise_tests: list[str] = field(default_factory=list)
    bounds: bool = False
    slack: float = 1.1

    def p_values(
        self,
        problem: Problem,
        estimator: Estimator,
        method: str | None,
        drawn: Ensemble,
        corrected: Ensemble | None,
    ) -> Tensor | None:
        """(cases,), with a warning if any is suspect. None if no test applies.

        Args:
            method: None where its settings are not those of validation.
            drawn: the net's answer, since a correction would hide what is unusual about it.
        """
        unusual, covered = self._against_validation(problem, method, drawn)
        noise = self._noise(problem, corrected)
        final = drawn if corrected is None else corrected
        bounds = bound_findings(problem, final) if self.bounds else [None] * len(problem)
        findings = [
            [finding for finding in (*own, *tests, bound) if finding is not None]
            for own, tests, bound in zip(unusual, noise, bounds, strict=True)
        ]
        if not any(findings):
            return None
        p = np.array([min((finding.p for finding in own), default=1) for own in findings])
        if (suspects := np.flatnonzero(p < SUSPECT)).size:
            lines = [f"{len(suspects)} of {len(p)} cases fail the check, so their error may far "]
            lines[0] += "exceed their spread."
            if not covered[suspects].all():
                lines[0] += (
                    " The noise or the number of readings is outside the range of validation, "
                    "which alone can cause this warning."
                )
            for case in suspects[np.argsort(p[suspects])][:_CASES_NAMED].tolist():
                failed = [f.text for f in sorted(findings[case]) if f.p < SUSPECT]
                if (bound := bounds[case]) is not None and SUSPECT <= bound.p < _NEAR_A_BOUND:
                    failed.append(bound.text)
                worst = _worst_readings(problem, estimator, final, case)
                opening = f"Case {problem.name_of(case)} (p = {p[case]:.1g})."
                lines.append(" ".join([opening, *failed, *worst]))
            warn("\n".join(lines), SuspectWarning)
        return torch.from_numpy(p).to(problem.measurement.sigma)

    def _against_validation(
        self, problem: Problem, method: str | None, ensemble: Ensemble
    ) -> tuple[list[list[Finding]], np.ndarray]:
        """Each case's finding, and whether validation had about its noise and its readings."""
        if problem.trained is not None:  # Validation had no readings after the end.
            problem = problem.until_end()
            ensemble = replace(ensemble, residuals=None)
        found = statistics(problem, residuals(problem, ensemble)) if self.references else {}
        if method not in self.references:  # Only the measurement itself is comparable.
            found = {name: values for name, values in found.items() if OF_THE_END in name}
        if not found:
            return [[] for _ in range(len(problem))], np.ones(len(problem), bool)
        reference = Reference(**self.references.get(method or "ode", self.references["ode"]))
        given = covariates(problem)
        p = reference.p_values(found, given)
        findings = [[_unusual({name: p[name][i] for name in p})] for i in range(len(problem))]
        return findings, reference.covers(given)

    def _noise(self, problem: Problem, corrected: Ensemble | None) -> list[list[Finding]]:
        if corrected is None or not self.noise_tests:
            return [[] for _ in range(len(problem))]
        count = len(self.noise_tests)
        return [
            [Finding(min(1, count * f.p), f.text) for n, f in own.items() if n in self.noise_tests]
            for own in noise_findings(problem, corrected, self.slack)
        ]

    def adopt_tests(self, sound: bool, tried: Sequence[tuple[Problem, Ensemble]]) -> None:
        """Make the tests of the noise that the corrected samples of ordinary cases pass."""
        self.bounds = True
        found = [own for pair in tried for own in noise_findings(*pair, self.slack) if own]
        self.noise_tests = list(NOISE_TESTS) if sound or len(found) >= _FEWEST_TRIED else []
        for name in () if sound else list(self.noise_tests):
            alarms = sum(len(NOISE_TESTS) * own[name].p < SUSPECT for own in found)
            if alarms > _FALSE_ALARMS * len(found):
                self.noise_tests.remove(name)

    @torch.no_grad()
    def calibrate(self, sampler: Sampler, data: Data, most: int) -> None:
        """Store what the statistics are on validation cases, for the estimate and for a sample."""
        count = data.count("validation", most)
        repeats = min(_MOST_REPEATS, math.ceil(_MEASUREMENTS / count), max(1, most // count))
        repeats = 1 if data.operator.whole else repeats
        estimating = sampler.estimating(Arguments())
        sampling = sampler.sampling(Arguments())
        if data.physics.has_forward:
            say(f"Calibrating the check: at least {2 * count * repeats:,} runs of the solver.")
        found: dict[str, list[dict[str, Tensor]]] = {"ode": [], "sde": []}
        given = []
        for repeat in range(repeats):
            for number, cases in enumerate(data.cases("validation", most, repeat=repeat)):
                estimate = cases.after(estimating)
                rest, begin = _remaining(sampling, estimating, estimate)
                sample = cases.after(rest, begin, 1000 * repeat + number)
                for method, ensemble in (("ode", estimate), ("sde", sample)):
                    found[method].append(
                        statistics(cases.problem, residuals(cases.problem, ensemble))
                    )
                given.append(covariates(cases.problem))
        references = {}
        for method, parts in found.items() if given else ():
            joined = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
            if reference := Reference.fit(joined, torch.cat(given), count):
                references[method] = reference.as_dict()
        self.references = references if "ode" in references else {}
        if not self.references:
            say(
                "There are too few validation cases to compare a result with. That part of the "
                "check needs 5, which takes about 50 trajectories."
            )


def _remaining(
    steps: list[Step], done: list[Step], found: Ensemble
) -> tuple[list[Step], Ensemble | None]:
    """The steps that are still to run and their beginning, where they begin with those `done`."""
    return (steps[len(done) :], found) if steps[: len(done)] == done else (steps, None)


def _unusual(p: dict[str, float]) -> Finding:
    unusual = sorted((name for name in p if p[name] < SUSPECT), key=p.__getitem__)
    large = [name for name in unusual[:3] if not name.startswith(LACK_OF)]
    small = [name.replace(LACK_OF, "the") for name in unusual[:3] if name not in large]
    sentences = ["It is unlike those on which this model was validated."]
    for size, names in (("large", large), ("small", small)):
        if names:
            sentences.append(f"Unusually {size}: {', '.join(names)}.")
    if {MISFIT, WORST_READING} & {*unusual}:
        sentences.append("A broken sensor, undeclared noise or other physics can cause that.")
    return Finding(min(p.values()), " ".join(sentences))


def _worst_readings(
    problem: Problem, estimator: Estimator, ensemble: Ensemble, case: int
) -> list[str]:
    """A sentence on the readings that are predicted worst, if anything predicts them."""
    own = problem.take(torch.tensor([case], device=ensemble.states.device))
    # Without noise, the answer bends to fit a wrong value. The other readings do not.
    exact = own.likelihood.gaussian and not own.measurement.sigma.any()
    left_out = estimator.left_out(own) if exact and own.trained is None else None
    if left_out is not None and not left_out[0].isnan().all():
        residual = left_out[0]
        sizes = left_out[0] / left_out[1]
        source = "the other readings"
    elif ensemble.residuals is not None:
        residual = ensemble.residuals[:, case].nanmean(0).where(own.measured[0], 0)
        sizes = own.standardised(residual[None])[0]
        source = "the solver"
    else:
        return []
    count = min(_READINGS_NAMED, int(own.counts.sum()))
    worst = []
    for flat in sizes.abs().nan_to_num(0).flatten().topk(count).indices.tolist():
        index = tuple(int(i) for i in np.unravel_index(flat, sizes.shape))
        value = float(own.measurement.values[0][index])
        worst.append(
            f"{problem.operator.name_of(problem.measurement, case, index)} reads {value:.3g} "
            f"against {value - float(residual[index]):.3g} from {source}"
        )
    return [f"The worst readings: {'; '.join(worst)}."]
