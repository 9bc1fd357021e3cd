"""From released names to a model's parts.

The keywords of `fit`, the config's keys and the descriptions of formats 1 to 4 all become objects
here, and nothing in `smdp.inference` knows them.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from smdp.inference.builder import AUTO
from smdp.inference.check import Check
from smdp.inference.corrections.base import Correction
from smdp.inference.corrections.es_mda import ESMDA
from smdp.inference.corrections.importance import ImportanceSampling
from smdp.inference.corrections.kalman import KalmanCorrection
from smdp.inference.corrections.rml import RML
from smdp.inference.corrections.smc import SMC
from smdp.inference.corrections.trial import usual_heuristic
from smdp.inference.corrections.variational import VariationalCorrection
from smdp.inference.estimators.base import Estimator
from smdp.inference.estimators.posterior_mean import PosteriorMean
from smdp.inference.estimators.regression import Regression
from smdp.inference.estimators.reverse_steps import ReverseSteps
from smdp.inference.part import rebuilt
from smdp.inference.samplers.base import Sampler
from smdp.inference.samplers.crps import CRPSNet
from smdp.inference.samplers.flow_matching import FlowMatching, VelocityFlowMatching
from smdp.inference.samplers.prior import PriorDraws
from smdp.inference.samplers.sde import DropoutSDE, FittedSDE, PlainSDE
from smdp.method.physics import Physics
from smdp.model.parts import Parts
from smdp.problem.operator import ObservationOperator
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError, unknown_name
from smdp.support.specs import Spec, locate

Keys = Mapping[str, Any]

FLOW = "flow"  # the "update" that stood for the regression with flow matching
LEARNED = "learned"  # the name of a sampler that is no SDE
NOISES = ("plain", "fitted", LEARNED, "dropout")
ESTIMATORS = {"reverse_steps": ReverseSteps, "regression": Regression, "none": PosteriorMean}
SAMPLERS = {"crps": CRPSNet, "flow_matching": FlowMatching, "prior": PriorDraws}
CORRECTIONS = {c.name: c for c in (SMC, RML, ESMDA, VariationalCorrection, KalmanCorrection)}

# An estimator's settings that were released under another name.
_KEY_OF = {
    "surrogate_net": "surrogate",
    "analysis_net": "fill",
    "iteration_net": "correction",
    "perturbs": "probes",
    "readings": "regressed",
}
_MOST_WEIGHED = 12  # unknown numbers, for which format 4 chose importance sampling


def parts_of(estimator: Any, sampler: Any, keys: Keys) -> Parts:
    """The parts with these released settings.

    Args:
        estimator, sampler: each an object, a spec, a class or a name. Only the last two take their
            settings from `keys`. Without a sampler there are only the SDEs.
    """
    settings = {f.name: _KEY_OF.get(f.name, f.name) for f in fields(ReverseSteps)}
    estimator = _made(estimator, Estimator, ESTIMATORS, settings | {"readings": "regressed"}, keys)
    net = "deviations" if estimator.has_net else "net"
    samplers: dict[str, Sampler] = {}
    if isinstance(estimator, ReverseSteps) and not set(keys.get("unknown", ())) - {SIGMA}:
        competes = not keys.get("sampler_is_chosen")
        fits = keys.get("calibrated_noise") not in ("plain", "dropout")
        samplers["fitted"] = FittedSDE(keys.get("local_noise", False), fits, competes)
        samplers["plain"] = PlainSDE(keys.get("diffusion", 0.0), competes=sampler is None)
        samplers["dropout"] = DropoutSDE()
    default = "plain" if samplers else LEARNED
    if sampler is not None:
        samplers[LEARNED] = _made(
            sampler, Sampler, SAMPLERS, {"net": net, "draws": "flow_draws"}, keys
        )
    if not samplers:
        raise SmdpError("This model needs a sampler's net. Give finish.curriculum.steps above 0.")
    return Parts(estimator, samplers, default)


def _made(given: Any, base: Any, named: Keys, key_of: Keys, keys: Keys) -> Any:
    if isinstance(given, dict):
        return rebuilt(given, base, trust_code=True)
    if isinstance(given, base):
        return replace(given)  # The user's object stays as it is.
    if isinstance(given, str) and given not in named:
        raise unknown_name(base.__name__.lower(), given, [AUTO, *named])
    kind = named[given] if isinstance(given, str) else given
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise SmdpError(f"{base.__name__.lower()} must be an smdp.{base.__name__}, not {given!r}.")
    names = [f.name for f in fields(kind) if key_of.get(f.name) in keys]
    return kind(**{name: keys[key_of[name]] for name in names})


def correction_of(given: Any) -> Correction | bool | None:
    """`correct=` with a name or a spec turned into its object."""
    if isinstance(given, str):
        if given not in CORRECTIONS:
            raise unknown_name("correction", given, ["true", "false", *CORRECTIONS])
        return CORRECTIONS[given]()
    if isinstance(given, dict) and "_target_" in given:
        return rebuilt(given, Correction, trust_code=True)
    if isinstance(given, Correction) or given is None:
        return given
    if given not in (True, False):
        raise SmdpError(
            f"correct must be True, False, None or a correction such as smdp.SMC(), not {given!r}."
        )
    return bool(given)


def stored_specs(description: Keys) -> dict[str, Any]:
    """The specs of the estimator and of the samplers, in a description of any format."""
    return description["parts"] if "parts" in description else _released(description).stored()


def stored_classes(description: Keys) -> tuple[type, type | None]:
    """Those of the estimator and of the sampler, as `parts_of` takes them."""
    specs = stored_specs(description)
    learned = specs["samplers"].get(LEARNED)
    return locate(specs["estimator"]["_target_"]), learned and locate(learned["_target_"])


def main_net(description: Keys) -> Spec:
    """The spec of the net for which `net=` stands. It is empty for a model without one."""
    specs = stored_specs(description)
    return specs["estimator"].get("net") or specs["samplers"].get(LEARNED, {}).get("net") or {}


def released_parts(description: Keys, physics: Physics, operator: ObservationOperator) -> Parts:
    """Those of a description of formats 1 to 4, which keep the correction that they had."""
    parts = _released(description)
    if (noise := description["noise"]) not in NOISES:
        raise unknown_name("noise", noise, NOISES)
    parts.sampler_name = noise
    parts.check = Check(description["references"])
    if physics.has_forward and not physics.diffusion:
        layout = operator.layout
        few = not layout.grid and layout.channels + len(layout.unknown) <= _MOST_WEIGHED
        weighs = description["update"] == FLOW and few and operator.sigma_bounds[1].all()
        heuristic = ImportanceSampling() if weighs else usual_heuristic(physics)
        parts.correction = replace(heuristic, inflation=description["inflation"])
        parts.corrects_by_default = description["correct"]
    return parts


def _released(description: Keys) -> Parts:
    if description["update"] == FLOW:
        parts = parts_of(Regression, FlowMatching, description)
        flow: Any = parts.samplers[LEARNED]
        flow.noise_bound = None  # so that its samples stay as they were
        return parts
    sampler = CRPSNet if description["state_shape"][1:] else VelocityFlowMatching
    surrogate = description["surrogate"] and description["surrogate"]["net"]
    keys = {**description, "surrogate": surrogate}
    return parts_of(ReverseSteps, sampler if description["deviations"] else None, keys)


# The beginnings of the tensors' names in formats 1 to 4, and in format 5. The first match applies.
_REVERSE_TENSORS = {
    "score.": "estimator.score.",
    "surrogate.": "estimator.surrogate.",
    "fill.": "estimator.analysis.",
    "correction.": "estimator.iteration.",
    "error_spectrum": "estimator.error_spectrum",
    "noise.": "samplers.fitted.noise.",
    "deviations.net.": "samplers.learned.network.",
    "deviations.": "samplers.learned.",
}
_FLOW_TENSORS = {
    "score.": "samplers.learned.network.",
    "flow.size": "samplers.learned.network.scale",
    "flow.unknowns.": "unknowns.",
    "flow.gridding.offset": "estimator.offset",
    "flow.gridding.centre": "estimator.centre",
    "flow.gridding.weights": "estimator.weights",
    "flow.gridding.": "estimator.gridding.",
    "flow.": "samplers.learned.",
}


def renamed_tensors(tensors: Mapping[str, Any], description: Keys) -> dict[str, Any]:
    """Tensors of formats 1 to 4 under the names of format 5."""
    tensors = dict(tensors)
    table = _REVERSE_TENSORS
    if description.get("update") == FLOW:
        table = _FLOW_TENSORS
        unused = ("noise.", "score.scale")
        tensors = {name: x for name, x in tensors.items() if not name.startswith(unused)}
        if "flow.size" in tensors:
            tensors["flow.size"] = tensors["flow.size"].nan_to_num(posinf=0)
    found = {
        name: tensors[f"score.{name}"] for name in ("mean", "std") if f"score.{name}" in tensors
    }
    for name, x in tensors.items():
        old = next((old for old in table if name.startswith(old)), None)
        found[name if old is None else table[old] + name.removeprefix(old)] = x
    return found
