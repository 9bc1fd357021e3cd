"""Judging samples on validation cases: which sampler, whether to correct, and what is usual."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smdp.data.splits import Splits
from smdp.evaluation.cases import Cases, cases_of
from smdp.inference.base import Step, residuals, run
from smdp.inference.check import Reference, covariates, statistics
from smdp.inference.importance import FEWEST_EFFECTIVE
from smdp.metrics import SpreadOverSkill
from smdp.model.checking import with_misfit, with_residuals
from smdp.model.model import Model
from smdp.model.request import Request
from smdp.model.result import Inversion
from smdp.nets.scaled import per_channel
from smdp.problem.covariance import correlation_root
from smdp.problem.ensemble import Ensemble
from smdp.support.console import say

_SAMPLES, _SAMPLES_OF_VECTORS = 4, 16
_CASES_WEIGHED = 5
_FITS_ALREADY = 1.1  # a misfit
_TOLERATED_LOSS = 1.1  # of the score, which a few cases do not measure more finely
_WELL_SPREAD, _MOST_INFLATION = 0.92, 2.4
_MEASUREMENTS = 128  # for the check, from repeated measurements where the cases are fewer


def joint_score(samples: Tensor, truth: Tensor, errors: Tensor) -> float:
    """The fair energy score of each cell's channels and their differences to the next cells.

    Unlike each value's CRPS, it sees the correlations between channels and between neighbours.
    The numbers are first whitened by the covariance that they have in `errors`.

    Args:
        samples: (members, cases, channels, *grid).
        truth, errors: (cases, channels, *grid), with NaN at gaps.
    """

    def local(x: Tensor) -> Tensor:
        x = x.nan_to_num(0, 0, 0) if x is errors else x.where(~truth.isnan(), 0)
        steps = [x.diff(dim=a, append=x.narrow(a, -1, 1)) for a in range(2, x.ndim)]
        return torch.cat([x, *steps], dim=1).reshape(len(x), x.shape[1] * (x.ndim - 1), -1)

    usual = local(errors)
    size = usual.abs().amax((0, 2), keepdim=True)  # in two steps, or the squares may overflow
    size = size * (usual / size).square().mean((0, 2), keepdim=True).sqrt()
    whitening = correlation_root((usual / size).nan_to_num(0)).inverse()
    off = [whitening @ (local(x - truth) / size).where(size > 0, 0) for x in samples]
    apart = sum((a - b).norm(dim=1).mean() for i, a in enumerate(off) for b in off[:i])
    return float(torch.stack(off).norm(dim=2).mean() - apart / (len(off) * (len(off) - 1)))


def best_noise(model: Model, batches: Sequence[Cases], noises: Sequence[str]) -> str:
    """The one whose samples have the best joint score."""
    truth, drawn = torch.cat([cases.start for cases in batches]), {}
    for noise in noises:
        steps = Request.of(model, "sde", noise=noise, correct=False).steps(model, _members(model))
        drawn[noise] = torch.cat([cases.after(steps).states for cases in batches], dim=1)
    errors = min((x.mean(0) - truth for x in drawn.values()), key=_size)
    scores = {noise: joint_score(x, truth, errors) for noise, x in drawn.items()}
    return min(scores, key=lambda noise: math.inf if math.isnan(scores[noise]) else scores[noise])


class _Quality(NamedTuple):
    score: float
    spread: float
    misfit: float


def choose_correction(model: Model, batches: Sequence[Cases]) -> None:
    """Set the inflation, and correct by default if that fits better at no loss of score."""
    defaults, request = model.description.defaults, Request.of(model, "sde", correct=False)
    steps = replace(request, correct=True).steps(model, _members(model))
    if model.weighs_samples:
        _choose_weighting(model, batches[0], [*steps, *request.correction(model, _members(model))])
        return
    drawn = [cases.after(steps) for cases in batches]
    truth = torch.cat([cases.start for cases in batches])
    errors = torch.cat([ensemble.mean for ensemble in drawn]) - truth

    def quality(ensembles: Sequence[Ensemble]) -> _Quality:
        samples = torch.cat([ensemble.states for ensemble in ensembles], dim=1)
        unit, spread = per_channel(model.space.std, truth), SpreadOverSkill()
        spread.update(samples / unit, truth / unit, None, truth.isnan())
        misfits = torch.cat([*map(_noisy_misfits, batches, ensembles)]).nan_to_num(torch.inf)
        misfit = float(misfits.median()) if len(misfits) else 0.0
        return _Quality(joint_score(samples, truth, errors), float(spread.compute()), misfit)

    def corrected(inflation: float) -> _Quality:
        defaults.inflation = inflation
        steps = request.correction(model, len(drawn[0]))
        return quality([c.after(steps, e, seed=1) for c, e in zip(batches, drawn, strict=True)])

    if (plain := quality(drawn)).misfit <= _FITS_ALREADY:
        return
    say(f"Trying the correction of samples on {len(truth)} validation cases, once or twice.")
    best, found = 1.0, corrected(1.0)
    if found.spread < _WELL_SPREAD:
        # The fit takes back a part of the inflation.
        inflation = min(_MOST_INFLATION, max(found.spread, 0.1) ** -1.3)
        if (wider := corrected(inflation)).score <= _TOLERATED_LOSS * found.score:
            best, found = inflation, wider
    defaults.inflation = best
    defaults.correct = found.score <= _TOLERATED_LOSS * plain.score and found.misfit < plain.misfit
    say(
        f"Correcting the samples takes their misfit from {plain.misfit:.2f} to {found.misfit:.2f}, "
        f"and their energy score (lower is better) from {plain.score:.3g} to {found.score:.3g}, "
        f"at an inflation of {best:.2g}. It is {'on' if defaults.correct else 'off'} by default."
    )


def _choose_weighting(model: Model, cases: Cases, steps: Sequence[Step]) -> None:
    """Importance sampling is exact, so it helps wherever its weights leave enough draws."""
    few = cases.problem.take(
        torch.arange(min(len(cases.start), _CASES_WEIGHED), device=model.device)
    )
    with torch.no_grad():
        sizes = run(steps, few, None, torch.Generator(model.device).manual_seed(0)).effective_size
    assert sizes is not None
    model.description.defaults.correct = on = bool(sizes.median() >= FEWEST_EFFECTIVE)
    say(
        f"Weighing the samples leaves an effective sample size of {sizes.median():.0f}. It is "
        f"{'on' if on else 'off'} by default."
    )


@torch.no_grad()
def fit_check(model: Model, splits: Splits, most: int) -> None:
    """Store what the check's statistics are on validation cases, for the estimate and a sample."""
    count = len(splits.some("validation", most))
    repeats = 1 if model.operator.whole else min(8, math.ceil(_MEASUREMENTS / count))
    repeats = min(repeats, max(1, most // count))
    request = Request.of(model, "sde", correct=False)
    # The samples are drawn around the estimate, so its steps need to run only once.
    estimating, sampling = Request.of(model, "ode").steps(model, 1), request.steps(model, 1)
    alike = all(type(a) is type(b) for a, b in zip(estimating, sampling, strict=False))
    shared = len(estimating) * alike
    found: dict[str, list[dict[str, Tensor]]] = {"ode": [], "sde": []}
    given = []
    for repeat in range(repeats):
        for number, cases in enumerate(cases_of(model, splits, "validation", most, repeat=repeat)):
            with warnings.catch_warnings(action="ignore"):
                estimate = cases.after(estimating)
                seed = 1000 * repeat + number
                sample = cases.after(sampling[shared:], estimate if shared else None, seed)
            for method, ensemble in (("ode", estimate), ("sde", sample)):
                found[method].append(
                    statistics(cases.problem, with_residuals(cases.problem, ensemble))
                )
            given.append(covariates(cases.problem))
    references = {}
    for method, parts in found.items() if given else ():
        joined = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        if reference := Reference.fit(joined, torch.cat(given), count):
            references[method] = reference.as_dict()
    model.description.defaults.references = references if "ode" in references else {}
    if not model.description.defaults.references:
        say(
            "There are too few validation cases for the check, so results have no p_value. "
            "It needs 5, which takes about 50 trajectories."
        )


def _noisy_misfits(cases: Cases, ensemble: Ensemble) -> Tensor:
    """Those of the samples whose case has noise."""
    problem, bare = cases.problem, Inversion(ensemble.states, ensemble.states)
    misfit = with_misfit(bare, problem, residuals(problem, ensemble)).misfit
    assert misfit is not None
    return misfit[:, ((problem.measurement.sigma > 0) & (problem.counts > 0)).any(1)].flatten()


def _members(model: Model) -> int:
    return _SAMPLES if model.layout.grid else _SAMPLES_OF_VECTORS


def _size(errors: Tensor) -> float:
    return float(errors.abs().nanmean().nan_to_num(torch.inf))
