"""Fitting a model's prior to its training cases."""

import math

import torch

from smdp.data.splits import Splits
from smdp.model.model import Model
from smdp.problem.prior import Prior

_FEWEST_CASES = 256
_MOST_CASES = 20_000
_VALUES = 2**24


@torch.no_grad()
def fitted_prior(model: Model, splits: Splits) -> Prior:
    layout = model.layout
    most = max(_FEWEST_CASES, min(_MOST_CASES, _VALUES // math.prod(layout.state_shape)))
    starts = []
    contexts = []
    values: dict[str, list[torch.Tensor]] = {name: [] for name in layout.inferred}
    for start, _, context in splits.end_points("train", most, model.middle):
        starts.append(start.cpu())
        dynamics = model.dynamics(context)
        if dynamics.static_context is not None:
            contexts.append(dynamics.static_context.to("cpu", copy=True))
        for name, parts in values.items():
            parts.append(dynamics.parameters[name].cpu())
    # In the data's own order, the prior can tell whether the cases are one record.
    order = torch.from_numpy(splits.some("train", most).argsort())
    parameters = {name: torch.cat(parts)[order] for name, parts in values.items()}
    known = torch.cat(contexts)[order] if contexts else None
    prior = Prior.fit(torch.cat(starts)[order], parameters, layout, model.space, known)
    return prior.to(model.middle)
