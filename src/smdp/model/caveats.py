"""What an inversion says of its own answer, beside the check."""

import torch

from smdp.inference.corrections.base import Correction
from smdp.inference.samplers.base import Sampler
from smdp.model.result import Inversion
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.support.console import listed
from smdp.support.errors import warn

_POOR_FIT = 1.5  # a misfit after a correction
_NO_FIT = 3.0  # without one


def warn_of_correction(correction: Correction, problem: Problem, ensemble: Ensemble) -> None:
    if ensemble.converged is None or ensemble.converged.all():
        return
    cases = [problem.name_of(case) for case in (~ensemble.converged).nonzero()[:, 0].tolist()]
    warn(
        f"{correction.name} did not converge in {len(cases)} of {len(problem)} cases "
        f"({listed(cases)}), so do not rely on their spread. Check sigma and the solver, or allow "
        f"it more work than correct={correction!r} does."
    )


def warn_of_conditions(problem: Problem) -> None:
    """For samples under the prior, which is conditioned only on values like those of training."""
    numbers = problem.prior.numbers
    context = problem.dynamics.context
    if context is None or not len(numbers.conditions):
        return
    layout = problem.dynamics.layout
    names = {layout.channel_of(name): name for name in layout.parameters}
    missed = numbers.out_of_reach(context).T
    for channel, cases in zip(numbers.conditions.tolist(), missed, strict=True):
        if cases.any():
            name = names.get(channel, f"channel {channel} of the context")
            warn(
                f"The unknowns depend on {name}, and {int(cases.sum())} of {len(cases)} cases have "
                "a value of it that training lacked. They get the prior of the nearest value, so "
                "their samples may be biased. Train on more values."
            )


def warn_of_bare_samples(sampler: Sampler, ensemble: Ensemble) -> None:
    """For samples that no correction has seen."""
    drawn = ensemble.parameters.values() if sampler.layout.known_start else [ensemble.states]
    if not sampler.informed:
        warn("This model has no net, so without its correction it ignores the measurement.")
    elif len(ensemble) > 1 and all(x[0].equal(x[1]) for x in drawn):
        warn(
            f"The noise is zero for {sampler} of this model, so the samples are copies and their "
            "std is 0. Train with calibration.noise=fitted, or call the ReverseModule's "
            "calibrate(data)."
        )


def warn_of_later_readings(problem: Problem) -> None:
    """For an answer that no correction has seen."""
    if problem.trained is None:
        return
    if count := int(problem.counts.sum() - problem.until_end().counts.sum()):
        warn(
            f"{count} reading(s) lie after the end, and were not used. Only a correction fits "
            "them, through the solver: ask for several samples, with correct=True."
        )


def warn_of_poor_fit(problem: Problem, result: Inversion, draws: bool, corrected: bool) -> None:
    """Where even the best sample misses the readings by more than chance."""
    # The warning about a suspect estimate has named the worst readings already.
    told = not draws and result.suspect is not None and bool(result.suspect.any())
    if result.misfit is None or told:
        return
    best = result.misfit.nan_to_num(torch.inf).amin(0).to(problem.measurement.sigma)
    poor = problem.fits_poorly(best, _POOR_FIT if corrected else _NO_FIT)
    if not poor.any():
        return
    worst = int(best.where(poor, 0).argmax())
    count = f"{int(poor.sum())} of {len(poor)} cases"
    example = (
        f"the best sample of case {problem.name_of(worst)} has a misfit of {best[worst]:.2g}, "
        "where a true state has 1."
    )
    if corrected:
        warn(
            f"The correction did not bring {count} near their readings: {example} Check sigma and "
            "the solver, and do not rely on the spread there."
        )
    else:
        warn(
            f"The net's answer misses the readings in {count}: {example} For samples that fit, "
            "ask for several, with correct=True."
        )
