"""Which correction a model uses: a rule, and a trial on validation cases."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smdp.inference.base import misfits, residuals
from smdp.inference.corrections.base import Correction, Heuristic
from smdp.inference.corrections.es_mda import ESMDA
from smdp.inference.corrections.kalman import KalmanCorrection
from smdp.inference.corrections.rml import RML
from smdp.inference.corrections.smc import SMC
from smdp.inference.corrections.variational import VariationalCorrection
from smdp.inference.data import Calibration, Cases, Data
from smdp.inference.part import Arguments
from smdp.inference.samplers.base import Sampler
from smdp.inference.samplers.learned import error_and_spread
from smdp.inference.scores import fair_crps, joint_scores, members_to_score
from smdp.method.physics import Physics
from smdp.nets.scaled import per_channel
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.solver_runs import OutOfRuns
from smdp.support.console import progress_bar, say

FEW_NUMBERS = 30  # that the prior may take, for SMC to be the first choice
_FEWEST_CASES = 4  # for a standard error
_FITS_ALREADY = 1.1  # a misfit
_TOLERATED_LOSS = 1.1  # of the score, which a few cases do not measure more finely
_ENOUGH_SPREAD = 0.92
_MOST_INFLATION = 2.4
_CONVERGED_SHARE = 0.75  # of the cases


class Choice(NamedTuple):
    """The correction, whether it is on by default, and why.

    Attributes:
        tried: its samples in the trial.
        spread: their spread over skill, or NaN if too few cases were tried.
    """

    correction: Correction
    on: bool
    reason: str
    tried: Sequence[tuple[Problem, Ensemble]] = ()
    spread: float = math.nan


def usual_heuristic(physics: Physics) -> Heuristic:
    return VariationalCorrection() if physics.differentiable else KalmanCorrection()


def sound_correction(problem: Problem) -> Correction | None:
    """SMC for a few numbers; else RML, or without gradients ES-MDA; else SMC for other noise."""
    few: list[Correction] = [SMC()] if problem.prior.size <= FEW_NUMBERS else []
    return next((c for c in (*few, RML(), ESMDA(), SMC()) if not c.refusal(problem)), None)


def choose_correction(
    sampler: Sampler, data: Data, settings: Calibration, tuned: Heuristic | None = None
) -> Choice:
    """The sound correction, unless another beats it by two paired standard errors.

    Where the prior fits the training data badly, the burden of proof is the other way round.
    `tuned` is a heuristic that an earlier trial has found good, at its inflation.
    """
    singles = _noisy_cases(data.cases("validation", settings.correct_cases or 1))
    heuristic = (tuned or usual_heuristic(data.physics)).fitted(data)
    if not singles:
        return Choice(heuristic, False, "the readings have no noise")
    problem = singles[0].problem
    sound = sound_correction(problem)
    if sound is not None and (heuristic.refusal(problem) or not sampler.informed):
        return Choice(sound, True, "it is the only one that applies")
    if sound is None and not (problem.likelihood.gaussian and sampler.informed):
        return _costly_smc(problem)
    if sound is not None and sampler.layout.known_start:
        return Choice(sound, True, "the trial scores initial states, and this one is known")
    favoured = sound if sound is not None and problem.prior.fits else heuristic
    why = "the prior describes the training data " + ("well" if problem.prior.fits else "badly")
    if not settings.correct_cases:
        return Choice(favoured, False, "its trial is skipped")

    members = members_to_score(sampler.layout)
    costs = {c: c.runs(problem, members) for c in (heuristic, sound) if c is not None}
    if tuned is None:
        costs[heuristic] *= 2  # It is tried with and without inflation.
    left = settings.runs - data.budget.spent
    if left < _FEWEST_CASES * sum(costs.values()):  # There can be no race.
        costs = {} if favoured.sound else {heuristic: costs[heuristic]}
    count = min(len(singles), int(left / sum(costs.values()))) if costs else 0
    if count < 1:
        return Choice(favoured, True, f"{why}, and calibration.runs affords no trial")
    planned = min(left, count * sum(costs.values()))
    say(
        f"Trying {' and '.join(c.name for c in costs)} on {count} validation cases: about "
        f"{planned:,.0f} runs of the solver, and at most {left:,.0f}."
    )
    data.budget.most = settings.runs
    try:
        return _Trial(sampler, singles[:count], tunes=tuned is None).winner(
            favoured, list(costs), why
        )
    finally:
        data.budget.most = math.inf


def _costly_smc(problem: Problem) -> Choice:
    """Where nothing else applies. With many numbers, its cost is too high to be paid unasked."""
    smc = SMC(particles=max(500, SMC().fewest_particles(problem)))
    if refusal := smc.refusal(problem):
        return Choice(smc, False, refusal)
    cost = (
        f"the prior's {problem.prior.size} numbers need {smc.particles} particles, or about "
        f"{smc.runs(problem, 1):,.0f} runs of the solver for a case"
    )
    need = "an unknown sigma" if problem.likelihood.gaussian else "noise that is not Gaussian"
    return Choice(smc, False, f"only SMC honours {need}, and {cost}")


def _noisy_cases(batches: Sequence[Cases]) -> list[Cases]:
    singles = []
    for cases in batches:
        problem = cases.problem
        noisy = problem.noisy.nonzero()
        singles += [cases.take(row) for row in noisy]
    return singles


@dataclass
class _Entry:
    """A candidate's samples of the first few cases. Without a correction, they are the net's.

    Attributes:
        states, readings: (cases,), the scores of the states and of the predicted readings.
        spread: over skill, of the states and of the predicted readings.
    """

    correction: Any
    ensembles: list[Ensemble] = field(default_factory=list)
    states: Tensor = field(default_factory=lambda: torch.zeros(0))
    readings: Tensor = field(default_factory=lambda: torch.zeros(0))
    spread: tuple[float, float] = (1.0, 1.0)
    misfit: float = math.inf

    def __len__(self) -> int:
        return len(self.ensembles)

    def __str__(self) -> str:
        name = "no correction" if self.correction is None else self.correction.name
        inflation = getattr(self.correction, "inflation", 1)
        name += "" if inflation == 1 else f" with an inflation of {inflation:.2g}"
        return (
            f"{name}: misfit {self.misfit:.2f}; energy score {self.states.mean():.3g}; spread over "
            f"skill {self.spread[0]:.2f}, and {self.spread[1]:.2f} for the predicted readings"
        )

    @property
    def converges(self) -> bool:
        flags = [e.converged is None or bool(e.converged.all()) for e in self.ensembles]
        return sum(flags) >= _CONVERGED_SHARE * len(flags)

    def no_worse_than(self, other: "_Entry") -> bool:
        count = min(len(self), len(other))
        return bool(self.states[:count].mean() <= _TOLERATED_LOSS * other.states[:count].mean())

    def beats(self, other: "_Entry") -> bool:
        """By two paired standard errors of both scores together, and not at the states' cost."""
        count = min(len(self), len(other))
        if count < _FEWEST_CASES:
            return False
        pairs = ((self.states, other.states), (self.readings, other.readings))
        gains = [(b[:count] - a[:count]) / (a[:count] + b[:count]).mean() for a, b in pairs]
        gain = gains[0] + gains[1]
        return bool(gains[0].mean() > 0 and gain.mean() > 2 * gain.std() / math.sqrt(count))


class _Trial:
    """Scores candidates on the same cases and the same draws of the net."""

    def __init__(self, sampler: Sampler, singles: Sequence[Cases], tunes: bool) -> None:
        self.tunes = tunes
        self.sampler = sampler
        self.singles = singles
        self.arguments = Arguments(members=members_to_score(sampler.layout), corrected=True)
        steps = sampler.sampling(self.arguments)
        self.drawn: list[Ensemble] = []
        self.true_residuals: list[Tensor] = []
        try:
            for seed, cases in enumerate(singles):
                drawn = residuals(cases.problem, cases.after(steps, seed=seed))
                truth = cases.problem.space.completed(cases.start, gaps=True)
                self.true_residuals.append(cases.problem.residual(truth))
                self.drawn.append(drawn)
        except OutOfRuns:
            pass

    def winner(self, favoured: Correction, candidates: Sequence[Correction], why: str) -> Choice:
        plain = self._scored(None, self.drawn)
        # The favoured one goes first, so that it is the other that runs out of budget.
        order = sorted(candidates, key=lambda candidate: candidate is not favoured)
        entries = [self._run(c) if c.sound else self._about_the_net(c, plain) for c in order]
        best, *others = entries
        if not len(best):
            return Choice(favoured, True, f"{why}, and calibration.runs ended its trial")
        for other in filter(len, others):
            if other.converges and not best.converges:
                best = other
                why = f"{favoured.name} did not converge"
            elif other.converges and other.beats(best):
                best = other
                why = "it won the trial by two standard errors"
        if best.correction is None:
            heuristic = next(candidate for candidate in candidates if not candidate.sound)
            return Choice(heuristic, False, "the net's own samples did as well in the trial")
        problems = [cases.problem for cases in self.singles]
        tried = list(zip(problems, best.ensembles, strict=False))
        spread = best.spread[0] if len(best) >= _FEWEST_CASES else math.nan
        return Choice(best.correction, True, why, tried, spread)

    def _about_the_net(self, heuristic: Any, plain: _Entry) -> _Entry:
        """The heuristic at its better inflation, if that fits better than the net at no loss."""
        if not self.tunes:
            return self._run(heuristic)
        if plain.misfit <= _FITS_ALREADY:
            return plain
        found = self._run(heuristic)
        if len(found) and found.spread[0] < _ENOUGH_SPREAD:
            # The fit takes back a part of the inflation.
            inflation = min(_MOST_INFLATION, max(found.spread[0], 0.1) ** -1.3)
            wider = self._run(replace(heuristic, inflation=inflation))
            found = wider if len(wider) and wider.no_worse_than(found) else found
        helps = not len(found) or (found.no_worse_than(plain) and found.misfit < plain.misfit)
        return found if helps else plain

    def _run(self, correction: Correction) -> _Entry:
        steps = correction.steps(self.sampler, self.arguments)
        found: list[Ensemble] = []
        pairs = zip(self.singles, self.drawn, strict=False)
        try:
            for cases, drawn in progress_bar(correction.name, len(self.drawn), iterable=pairs):
                corrected = cases.after(steps, drawn, seed=len(self.singles) + len(found))
                found.append(residuals(cases.problem, corrected))
        except OutOfRuns:
            say(f"calibration.runs ends the trial of {correction.name} after {len(found)} cases.")
        return self._scored(correction, found)

    def _scored(self, correction: Correction | None, ensembles: list[Ensemble]) -> _Entry:
        if not ensembles:
            return _Entry(correction)
        singles = self.singles[: len(ensembles)]
        truth = torch.cat([cases.start for cases in singles])
        samples = torch.cat([ensemble.states for ensemble in ensembles], dim=1)
        usual = torch.cat(
            [e.mean - c.start for c, e in zip(self.singles, self.drawn, strict=False)]
        )
        # The errors of the predicted readings against those without noise, (members, readings).
        errors = [
            torch.stack([c.problem.standardised(true - r)[c.problem.measured] for r in e.residuals])  # type: ignore[union-attr]
            for c, e, true in zip(singles, ensembles, self.true_residuals, strict=False)
        ]
        unit = per_channel(singles[0].problem.space.std, truth)
        spread = _spread_over_skill((samples - truth) / unit)
        fits = torch.cat([misfits(c.problem, e) for c, e in zip(singles, ensembles, strict=True)])
        entry = _Entry(
            correction,
            ensembles,
            joint_scores(samples, truth, usual).nan_to_num(torch.inf).cpu(),
            torch.stack([fair_crps(x).mean() for x in errors]).nan_to_num(torch.inf).cpu(),
            (spread, _spread_over_skill(torch.cat(errors, dim=1)[:, None])),
            float(fits.nan_to_num(torch.inf).flatten().sort().values[fits.numel() // 2]),
        )
        say(f"  {entry}")
        return entry


def _spread_over_skill(errors: Tensor) -> float:
    error, spread = error_and_spread(errors)
    return float((spread.sum() / error.sum()).sqrt())
