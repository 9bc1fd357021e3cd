"""RML and SMC as a textbook has them: through the solver, under the fitted prior, with no net."""

from dataclasses import fields, replace
from functools import partial

import torch

from smdp.evaluation.bench import Bench, Costly, Method, seeded
from smdp.evaluation.cases import Cases, NotApplicable
from smdp.evaluation.prior import fitted_prior
from smdp.inference.corrections import latent
from smdp.inference.corrections.rml import RML
from smdp.inference.corrections.smc import SMC
from smdp.model.caveats import warn_of_correction
from smdp.problem.ensemble import Ensemble


def _method(bench: Bench, kind: type[RML | SMC]) -> Method:
    model = bench.model
    members = bench.protocol.samples
    correction = kind(**bench.protocol.options.get(kind.name, {}))
    if not model.can_correct:
        raise NotApplicable("It needs a solver without process noise.")
    prior = fitted_prior(model, bench.splits) if model.prior is None else model.prior
    first = replace(next(bench.cases()).problem, prior=prior)
    if reason := correction.refusal(first):
        raise NotApplicable(f"It cannot serve this problem: {reason}.")

    @torch.no_grad()
    def run(cases: Cases, seed: int) -> Ensemble:
        problem = replace(cases.blind(), prior=prior)
        rng = seeded(cases.start, seed)
        u = latent.normal(problem, (len(problem), members, latent.size(problem)), rng)
        found = correction(problem, latent.ensemble_of(problem, u), rng)
        warn_of_correction(correction, problem, found)
        return Ensemble(found.states, found.parameters)

    return Costly(run, correction.runs(first, members))


METHODS = {kind.name: partial(_method, kind=kind) for kind in (RML, SMC)}
OPTIONS = {kind.name: [field.name for field in fields(kind)] for kind in (RML, SMC)}
NEED_SOLVER = METHODS
