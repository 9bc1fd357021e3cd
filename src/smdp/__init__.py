"""Run physical systems backward, by score matching via differentiable physics."""

import importlib
from typing import TYPE_CHECKING, Any

from smdp.support.moved import moved_attribute

if TYPE_CHECKING:
    from smdp.data.readers import read as read
    from smdp.data.simulate import simulate as simulate
    from smdp.data.starts import Starts as Starts
    from smdp.evaluation.assess import assess as assess
    from smdp.inference.corrections.es_mda import ESMDA as ESMDA
    from smdp.inference.corrections.rml import RML as RML
    from smdp.inference.corrections.smc import SMC as SMC
    from smdp.inference.estimators.base import Estimator as Estimator
    from smdp.inference.estimators.regression import Regression as Regression
    from smdp.inference.estimators.reverse_steps import ReverseSteps as ReverseSteps
    from smdp.inference.samplers.base import Sampler as Sampler
    from smdp.inference.samplers.crps import CRPSNet as CRPSNet
    from smdp.inference.samplers.flow_matching import FlowMatching as FlowMatching
    from smdp.inference.stage import Stage as Stage
    from smdp.method.physics import Physics as Physics
    from smdp.model.model import Model as Model
    from smdp.model.result import Inversion as Inversion
    from smdp.model.storage import load as load
    from smdp.problem.covariance import Covariance as Covariance
    from smdp.problem.distributions import CensoredNormal as CensoredNormal
    from smdp.problem.ensemble import Ensemble as Ensemble
    from smdp.problem.function import Operator as Operator
    from smdp.problem.observation import Observation as Observation
    from smdp.problem.operator import ObservationOperator as ObservationOperator
    from smdp.problem.prior import Prior as Prior
    from smdp.problem.problem import Problem as Problem
    from smdp.problem.simulator import Simulator as Simulator
    from smdp.problem.stations import Stations as Stations
    from smdp.support.errors import SmdpError as SmdpError
    from smdp.support.errors import SuspectWarning as SuspectWarning
    from smdp.training.curriculum import GrowWindow as GrowWindow
    from smdp.training.datamodule import WindowData as WindowData
    from smdp.training.fit import fit as fit
    from smdp.training.module import ReverseModule as ReverseModule

# Imported on first use, so that a command's --help does not wait for torch.
_HOMES = {
    "CRPSNet": "smdp.inference.samplers.crps",
    "Covariance": "smdp.problem.covariance",
    "ESMDA": "smdp.inference.corrections.es_mda",
    "CensoredNormal": "smdp.problem.distributions",
    "Ensemble": "smdp.problem.ensemble",
    "Estimator": "smdp.inference.estimators.base",
    "FlowMatching": "smdp.inference.samplers.flow_matching",
    "GrowWindow": "smdp.training.curriculum",
    "Inversion": "smdp.model.result",
    "Model": "smdp.model.model",
    "Observation": "smdp.problem.observation",
    "ObservationOperator": "smdp.problem.operator",
    "Operator": "smdp.problem.function",
    "Physics": "smdp.method.physics",
    "Prior": "smdp.problem.prior",
    "Problem": "smdp.problem.problem",
    "RML": "smdp.inference.corrections.rml",
    "Regression": "smdp.inference.estimators.regression",
    "ReverseModule": "smdp.training.module",
    "ReverseSteps": "smdp.inference.estimators.reverse_steps",
    "SMC": "smdp.inference.corrections.smc",
    "Sampler": "smdp.inference.samplers.base",
    "Simulator": "smdp.problem.simulator",
    "SmdpError": "smdp.support.errors",
    "Stage": "smdp.inference.stage",
    "Starts": "smdp.data.starts",
    "Stations": "smdp.problem.stations",
    "SuspectWarning": "smdp.support.errors",
    "WindowData": "smdp.training.datamodule",
    "assess": "smdp.evaluation.assess",
    "fit": "smdp.training.fit",
    "load": "smdp.model.storage",
    "read": "smdp.data.readers",
    "simulate": "smdp.data.simulate",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        return moved_attribute(__name__, name)
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
