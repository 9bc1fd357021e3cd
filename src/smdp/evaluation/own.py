"""Methods of a user's own: a function `(problem, samples, rng)`, or samples that are stored."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from smdp.evaluation.bench import Bench, Method, seeded
from smdp.evaluation.cases import Cases
from smdp.labels.decoding import is_xarray
from smdp.model.result import Inversion
from smdp.problem.ensemble import Ensemble
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError, refuse_unknown
from smdp.support.inputs import as_tensor


def require_function(name: str, function: Any) -> None:
    try:
        inspect.signature(function).bind("problem", "samples", "rng")
    except TypeError as error:
        raise SmdpError(
            f"The method {name} must be a function of (problem, samples, rng): {error}."
        ) from error
    except ValueError:  # A compiled function has no signature to check.
        pass


def from_function(name: str, function: Callable[..., Any], bench: Bench) -> Method:
    require_function(name, function)

    def run(cases: Cases, seed: int) -> Ensemble:
        with torch.inference_mode(False), torch.enable_grad():
            found = function(cases.blind(), bench.protocol.samples, seeded(cases.start, seed))
        return _checked(name, found, cases)

    return run


def from_stored(name: str, stored: Any) -> Method:
    """For one batch, which holds all the cases."""

    def run(cases: Cases, seed: int) -> Ensemble:
        cases.spend(math.nan)
        return _checked(name, stored, cases)

    return run


def _checked(name: str, found: Any, cases: Cases) -> Ensemble:
    """The answer on the model's device, in shapes that no metric can broadcast by mistake."""
    if isinstance(found, Inversion):
        found = Ensemble(found.samples, found.parameters)
    if not isinstance(found, Ensemble):
        found = Ensemble(found)
    states = _tensor(found.states, f"samples of {name}", cases.start)
    if states.shape[1:] != cases.start.shape or not len(states):
        raise SmdpError(
            f"The method {name} gave the shape {tuple(states.shape)}, where (samples, "
            f"{', '.join(map(str, cases.start.shape))}) is needed. Give one estimate as x[None]."
        )
    model = cases.model
    refuse_unknown(found.parameters, model.layout.unknown, f"{name}'s parameters.")
    shapes = {key: truth.shape for key, truth in cases.parameters.items()}
    shapes[SIGMA] = torch.Size([len(cases.start), model.operator.sigma_bounds.shape[1]])
    parameters = {}
    for key, given in found.parameters.items():
        parameters[key] = _tensor(given, f"{key} of {name}", states)
        needed = (len(states), *shapes[key])
        if parameters[key].shape != needed:
            raise SmdpError(
                f"The method {name} gave {key} the shape {tuple(parameters[key].shape)}, where "
                f"{needed} is needed."
            )
    return Ensemble(states, parameters)


def _tensor(values: Any, what: str, like: Tensor) -> Tensor:
    if values is None or is_xarray(values):
        raise SmdpError(
            f"The {what} must be an array in the model's order and units, not "
            f"{type(values).__name__}."
        )
    return as_tensor(values, what).detach().to(like)
