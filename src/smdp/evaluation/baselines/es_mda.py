"""ES-MDA from the prior: what users of a simulator without gradients run today."""

import torch

from smdp.evaluation.bench import Bench, Costly, Method, seeded
from smdp.evaluation.cases import Cases, NotApplicable
from smdp.inference.corrections.kalman import KalmanCorrection, updated
from smdp.problem.ensemble import Ensemble
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import require_count


def prior(bench: Bench, members: int) -> Ensemble:
    """Training cases with their unknown parameters, as the ensemble of one case."""
    batches, layout = list(bench.cases("train", members)), bench.model.layout
    states = bench.model.space.completed(torch.cat([cases.start for cases in batches]), gaps=True)
    if SIGMA in layout.unknown:
        raise NotApplicable("It needs a known noise level.")
    values = {n: torch.cat([c.problem.parameters[n] for c in batches]) for n in layout.unknown}
    return Ensemble(states[:, None], {name: x[:, None] for name, x in values.items()})


def _method(bench: Bench) -> Method:
    model, settings = bench.model, bench.protocol.options.get("es_mda", {})
    model.require_forward("ES-MDA")
    members = require_count("es_mda.members", settings.get("members", 200), minimum=2)
    rounds = require_count("es_mda.rounds", settings.get("rounds", 8))
    ensemble = prior(bench, members)
    plain = KalmanCorrection(rounds=rounds, neighbours=None)

    def run(cases: Cases, seed: int) -> Ensemble:
        rng, rows = seeded(cases.start, seed), torch.arange(len(cases.start), device=model.device)
        problem = cases.blind()
        found = [updated(plain, problem.take(i), ensemble, rng) for i in rows[:, None]]
        kept = slice(bench.protocol.samples)
        parameters = {
            name: torch.cat([case.parameters[name][kept] for case in found], dim=1)
            for name in ensemble.parameters
        }
        return Ensemble(torch.cat([case.states[kept] for case in found], dim=1), parameters)

    return Costly(run, members * rounds)


METHODS = {"es_mda": _method}
OPTIONS = {"es_mda": ("members", "rounds")}
NEED_SOLVER = METHODS
