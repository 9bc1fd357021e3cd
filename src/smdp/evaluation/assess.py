"""Scoring methods from Python, on cases that the caller brings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from smdp.evaluation.bench import Bench, Protocol
from smdp.evaluation.cases import Cases
from smdp.evaluation.scorecard import Measure, measure_of, usual_measures
from smdp.evaluation.scoring import evaluate
from smdp.figures.truth import read_truth
from smdp.labels import Labels
from smdp.labels.decoding import is_xarray
from smdp.model.given import given_problem
from smdp.model.given_context import by_case, given_field
from smdp.model.model import Model
from smdp.model.unpacking import Parameters
from smdp.problem.unknowns import SIGMA
from smdp.support.console import say
from smdp.support.errors import SmdpError
from smdp.support.inputs import as_tensor, check_batch
from smdp.support.specs import refuse_foreign_code


@torch.inference_mode(False)
@torch.no_grad()
def assess(
    model: Model,
    truth: Any,
    measurement: Any,
    methods: Mapping[str, Any] | None = None,
    samples: int = 8,
    seed: int = 0,
    parameters: Parameters = None,
    context: Any = None,
    forcing: Any = None,
) -> pd.DataFrame:
    """Score methods on cases whose initial states are known, as `smdp.evaluate` does.

    Returns a row for each method, and a column for each metric and its standard error METRIC_se.

    Args:
        truth: the initial states (cases, channels, *grid), in the order of the measurement's cases.
            An xarray object is matched to the measurement by its labels.
        measurement, context, forcing: as in `Model.invert`.
        methods: {name: method}. A method is a name such as "sde" or "rml"; a function
            `(problem, samples, rng)` that returns states (samples, cases, channels, *grid) or an
            `Ensemble`; or such samples themselves. The default is "ode" and "sde".
        samples: how many each method is asked for.
        parameters: the true values by name. No method sees the unknown ones. "sigma" is the noise.

    Example:
        >>> import smdp, torch
        >>> model = smdp.load("pretrained:toy")
        >>> x = torch.tensor([[1.0], [-1.0]])
        >>> table = smdp.assess(model, x, model.simulate(x), {"mine": torch.zeros(1, 2, 1)})
        >>> float(table.loc["mine", "mse"])
        1.0

    Calibration can be judged only on cases that are drawn like the training data.
    """
    named = isinstance(methods, Mapping) and all(isinstance(name, str) for name in methods)
    if methods is not None and not (named and methods):
        raise SmdpError('methods must map names to methods, as in {"ours": "sde", "mine": mine}.')
    cases = _cases(model, truth, measurement, parameters, context, forcing)
    names = ["ode", "sde"] if methods is None else list(methods)
    protocol = Protocol(names, _measures(model), samples, seed=seed, standard_errors=True)
    metrics = evaluate(Bench(model, None, protocol, given=cases, named=methods or {})).metrics
    rows = [{k: torch.nan if v is None else v for k, v in row.items()} for row in metrics.values()]
    return pd.DataFrame(rows, index=pd.Index(list(metrics), name="method"))


def _cases(
    model: Model, truth: Any, measurement: Any, parameters: Parameters, context: Any, forcing: Any
) -> Cases:
    layout = model.layout
    known = dict(parameters or {})
    sigma = known.pop(SIGMA, None)
    for name in (name for name in layout.inferred if name not in known):
        raise SmdpError(f"This model infers {name}. Give its true values in parameters=.")
    true = {name: known.pop(name) for name in layout.inferred}
    stated = None if SIGMA in layout.unknown else sigma
    problem, labels, _ = given_problem(
        model, measurement, context, stated, known or None, None, layout.span, forcing
    )
    start = _true_states(model, truth, len(problem), labels)

    values = {}
    for name, given in by_case(true, labels, len(start)).items():
        if name in layout.fields:
            given = given_field(model, name, given, len(start), labels)
        values[name] = _like(problem.parameters[name], given, name)
    if SIGMA in layout.unknown:
        levels = start.new_full((len(start), model.operator.sigma_bounds.shape[1]), torch.nan)
        values[SIGMA] = levels if sigma is None else _like(levels, sigma, SIGMA)
    whole = problem.given(values)
    cases = Cases(
        model, start[:, None], problem.measurement, whole.measurement.sigma, whole.dynamics.context
    )
    if (checked := problem.dynamics.whole_forcing) is None:
        return cases
    series = {n: x if n in layout.fields else x.flatten(1) for n, x in checked.series.items()}
    return replace(cases, forcing=series)


def _true_states(model: Model, truth: Any, cases: int, labels: Labels) -> Tensor:
    """`labels` are the measurement's, to which an xarray object is matched."""
    shape = model.layout.state_shape
    if is_xarray(truth):
        truth = read_truth(truth, np.zeros((1, cases, *shape)), labels).states
    start = as_tensor(truth, "truth").detach()
    check_batch(start, shape, "truth", gaps=True)
    if len(start) != cases:
        raise SmdpError(f"The truth has {len(start)} cases, and the measurement {cases}.")
    return model.space.without_land(start.to(model.middle)).clone()


def _like(like: Tensor, given: Any, name: str) -> Tensor:
    """The values for each case. Those of one case serve all, and a number fills a case."""
    values = as_tensor(given, name).detach().to(like)
    if values.shape == like.shape[:1]:
        values = values.view(-1, *[1] * (like.ndim - 1))
    shapes = (like.shape, like.shape[1:], (1, *like.shape[1:]), (len(like), *[1] * (like.ndim - 1)))
    if not (values.shape in shapes or values.numel() == 1) or not values.isfinite().all():
        raise SmdpError(
            f"{name} needs finite values of the shape {tuple(like.shape)}, not "
            f"{tuple(values.shape)}."
        )
    return (values.flatten() if values.numel() == 1 else values).expand_as(like)


def _measures(model: Model) -> dict[str, Measure]:
    """Those of `fit`, and of the run that trained the model. A model file must run no code."""
    measures = usual_measures()
    for name, spec in (model.recipe or {}).get("evaluation", {}).get("metrics", {}).items():
        try:
            refuse_foreign_code(spec)
        except SmdpError:
            say(f"Leaving out the metric {name}, which is not smdp's own. smdp.evaluate has it.")
        else:
            measures[name] = measure_of(spec)
    return measures
