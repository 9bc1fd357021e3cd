"""What a result says of itself: its misfit, and whether the case is like those of validation."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from smdp.inference.base import residuals
from smdp.inference.check import (
    LACK_OF,
    MISFIT,
    OF_THE_END,
    SUSPECT,
    WORST_READING,
    Reference,
    covariates,
    statistics,
)
from smdp.model.components import Components
from smdp.model.request import Request
from smdp.model.result import Inversion
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SuspectWarning, warn

_CASES_NAMED, _READINGS_NAMED = 3, 3
_POOR_FIT = 1.5  # a misfit


def with_residuals(problem: Problem, ensemble: Ensemble) -> Ensemble:
    return residuals(problem, ensemble) if problem.dynamics.system.has_forward else ensemble


def p_values(
    model: Components, request: Request, problem: Problem, ensemble: Ensemble
) -> Tensor | None:
    """(cases,), with a warning if any is suspect. None for a model without a reference.

    Validation has run each method with its defaults. Under other settings, the misfit and the
    answer are not comparable, and only the measurement itself is judged.
    """
    references = model.description.defaults.references
    if not references:
        return None
    found = statistics(problem, ensemble)
    usual = Request.of(model, request.method, correct=False)
    if replace(request, correct=False) != usual or request.method not in references:
        found = {name: values for name, values in found.items() if OF_THE_END in name}
    if not found:
        return None
    reference = Reference(**references.get(request.method, references["ode"]))
    given = covariates(problem)
    by_statistic = reference.p_values(found, given)
    p = np.min(list(by_statistic.values()), axis=0)
    if (suspects := np.flatnonzero(p < SUSPECT)).size:
        lines = [
            _finding(
                model, problem, ensemble, case, {name: v[case] for name, v in by_statistic.items()}
            )
            for case in suspects[np.argsort(p[suspects])][:_CASES_NAMED]
        ]
        opening = (
            f"{len(suspects)} of {len(p)} cases are unlike those on which this model was "
            "validated, so their error may far exceed their spread."
        )
        if not reference.covers(given)[suspects].all():
            opening += (
                " The noise or the number of readings is outside the range of validation, which "
                "alone can cause this warning."
            )
        warn("\n".join([opening, *lines]), SuspectWarning)
    return torch.from_numpy(p).to(problem.measurement.sigma)


def with_misfit(result: Inversion, problem: Problem, ensemble: Ensemble) -> Inversion:
    """`result` with each sample's misfit, and the residuals of each case's best sample."""
    if ensemble.residuals is None:
        return result
    members, cases = len(ensemble), torch.arange(len(problem), device=ensemble.states.device)
    rows = problem.take(cases.repeat(members))
    if SIGMA in ensemble.parameters:
        rows = rows.given({SIGMA: ensemble.parameters[SIGMA].flatten(0, 1)})
    misfit = rows.rms(rows.standardised(ensemble.residuals.flatten(0, 1))).view(members, -1)
    best = ensemble.residuals[misfit.nan_to_num(torch.inf).argmin(0), cases]
    best = best.where(problem.measured, torch.nan)
    laid_out = problem.operator.write(problem.measurement._replace(values=best))
    device = result.samples.device
    return replace(
        result,
        misfit=misfit.expand(len(result.samples), -1).contiguous().to(device),
        residuals=(laid_out if isinstance(laid_out, Tensor) else best).to(device),
    )


def warn_of_poor_fit(problem: Problem, misfit: Tensor) -> None:
    """For corrected samples (samples, cases): where even the best misses by more than chance."""
    best = misfit.nan_to_num(torch.inf).amin(0).to(problem.measurement.sigma)
    if (poor := problem.fits_poorly(best, _POOR_FIT)).any():
        worst = int(best.where(poor, 0).argmax())
        warn(
            f"The correction did not bring {int(poor.sum())} of {len(poor)} cases near their "
            f"readings: the best sample of case {worst} has a misfit of {best[worst]:.2g}, where a "
            "true state has 1. Check sigma and the solver, and do not rely on the spread there."
        )


def _finding(
    model: Components, problem: Problem, ensemble: Ensemble, case: int, p: dict[str, float]
) -> str:
    unusual = sorted((name for name in p if p[name] < SUSPECT), key=p.__getitem__)
    large = [name for name in unusual[:3] if not name.startswith(LACK_OF)]
    small = [name.replace(LACK_OF, "the") for name in unusual[:3] if name not in large]
    text = f"Case {case} (p = {p[unusual[0]]:.1g})."
    for size, names in (("large", large), ("small", small)):
        text += f" Unusually {size}: {', '.join(names)}." * bool(names)
    if {MISFIT, WORST_READING} & {*unusual}:
        text += " A broken sensor, undeclared noise or other physics can cause that."
    own = problem.take(torch.tensor([case], device=model.device))
    if (found := _reading_residuals(model, own, ensemble, case)) is None:
        return text
    residual, sizes, source = found
    sizes = sizes.abs().nan_to_num(0)
    worst = []
    for flat in sizes.flatten().topk(min(_READINGS_NAMED, int(own.counts.sum()))).indices.tolist():
        index = tuple(int(i) for i in np.unravel_index(flat, sizes.shape))
        value = float(own.measurement.values[0][index])
        worst.append(
            f"{problem.operator.name_of(problem.measurement, case, index)} reads {value:.3g} "
            f"against {value - float(residual[index]):.3g} from {source}"
        )
    return f"{text} The worst readings: {'; '.join(worst)}."


def _reading_residuals(
    model: Components, own: Problem, ensemble: Ensemble, case: int
) -> tuple[Tensor, Tensor, str] | None:
    """One case's residuals, the same standardised, and what predicted the readings."""
    if model.fill and model.layout.grid and not own.measurement.sigma.any():
        # Without noise, the answer bends to fit a wrong value. The other readings do not.
        residual = torch.full_like(y := own.measurement.values[0], torch.nan)
        residual[-1], deviations = model.fill.left_out(y[-1])  # It predicts only the end state.
        if not (sizes := residual / deviations).isnan().all():
            return residual, sizes, "the other readings"
    if ensemble.residuals is None:
        return None
    residual = ensemble.residuals[:, case].nanmean(0).where(own.measured[0], 0)
    return residual, own.standardised(residual[None])[0], "the solver"
