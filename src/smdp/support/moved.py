"""The one table of names that earlier releases used, in imports, configs and stored files."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A module or a class, and where it is now. The longest entry that matches a name applies.
MOVED = {
    "smdp.baselines": "smdp.evaluation.baselines",
    "smdp.baselines.exact": "smdp.systems.heat.exact",
    "smdp.data.gaussian_fields": "smdp.systems.shared.gaussian_fields",
    "smdp.data.point_starts": "smdp.systems.toy.starts",
    "smdp.data.smoke_scenes": "smdp.systems.buoyancy.scenes",
    "smdp.inference.calibration": "smdp.training.calibration",
    "smdp.inference.description": "smdp.model.description",
    "smdp.inference.inputs": "smdp.support.inputs",
    "smdp.inference.model": "smdp.model.model",
    "smdp.inference.noise": "smdp.inference.samplers.fitted_noise",
    "smdp.inference.refine": "smdp.inference.corrections.refinement",
    "smdp.inference.result": "smdp.model.result",
    "smdp.inference.samplers.EulerMaruyama": "smdp.method.samplers.EulerMaruyama",
    "smdp.inference.samplers.Calibrated": "smdp.inference.samplers.fitted_noise.FittedSampler",
    "smdp.inference.samplers.Sampler": "smdp.method.samplers.Sampler",
    "smdp.inference.step": "smdp.method.step",
    "smdp.inference.storage": "smdp.model.storage",
    "smdp.inference.langevin": "smdp.evaluation.baselines.langevin",
    "smdp.metrics.Divergence": "smdp.systems.buoyancy.metrics.Divergence",
    "smdp.metrics.PosteriorQ": "smdp.systems.toy.metrics.PosteriorQ",
    "smdp.metrics.SmokeInObstacles": "smdp.systems.buoyancy.metrics.SmokeInObstacles",
    "smdp.metrics.constraints": "smdp.systems.buoyancy.metrics",
    "smdp.metrics.posterior": "smdp.systems.toy.metrics",
    "smdp.physics": "smdp.method.physics",
    "smdp.physics.base": "smdp.method.physics",
    "smdp.physics.buoyancy": "smdp.systems.buoyancy",
    "smdp.physics.heat": "smdp.systems.heat",
    "smdp.physics.phiflow_adapter": "smdp.systems.shared.phiflow_adapter",
    "smdp.physics.surrogate": "smdp.method.surrogate",
    "smdp.physics.toy": "smdp.systems.toy",
    "smdp.physics.turbulence": "smdp.systems.turbulence",
    "smdp.report": "smdp.figures",
    "smdp.specs": "smdp.support.specs",
    "smdp.training.objectives": "smdp.method.losses",
    "smdp.training.objectives.Denoising": "smdp.evaluation.baselines.dps.Denoising",
    # The second release's.
    "smdp.cli.launcher": "smdp.training.launcher",
    "smdp.cli.ranks": "smdp.training.ranks",
    "smdp.console": "smdp.support.console",
    "smdp.data.readers.calendars": "smdp.labels.calendars",
    "smdp.errors": "smdp.support.errors",
    "smdp.evaluation.figures": "smdp.figures",
    "smdp.evaluation.rivals": "smdp.evaluation.baselines",
    "smdp.evaluation.rivals.direct": "smdp.model.model",
    "smdp.evaluation.rivals.direct.DirectNet": "smdp.model.model.Model",
    "smdp.evaluation.rivals.dps.DiffusionPrior": "smdp.model.model.Model",
    "smdp.files": "smdp.support.files",
    "smdp.labelled": "smdp.labels",
    "smdp.memory": "smdp.support.memory",
    "smdp.method.assimilation": "smdp.inference.estimators.variational",
    "smdp.method.assimilation.Assimilation": "smdp.inference.estimators.variational.FourDVar",
    "smdp.method.calibration": "smdp.training.calibration",
    "smdp.method.description": "smdp.model.description",
    "smdp.method.deviations": "smdp.inference.samplers.learned",
    "smdp.method.deviations.Deviations": "smdp.inference.samplers.learned.LearnedSampler",
    "smdp.method.deviations.Flowed": "smdp.inference.samplers.flow_matching.VelocityFlowMatching",
    "smdp.method.deviations.Generated": "smdp.inference.samplers.crps.CRPSNet",
    "smdp.method.devices": "smdp.support.devices",
    "smdp.method.file": "smdp.model.file",
    "smdp.method.fill": "smdp.inference.estimators.analysis",
    "smdp.method.fill.Fill": "smdp.inference.estimators.analysis.AnalysisNet",
    "smdp.method.given": "smdp.model.given",
    "smdp.method.inputs": "smdp.support.inputs",
    "smdp.method.inversion": "smdp.model.arguments",
    "smdp.method.kriging": "smdp.problem.kriging",
    "smdp.method.lbfgs": "smdp.inference.lbfgs",
    "smdp.method.model": "smdp.model.model",
    "smdp.method.noise": "smdp.inference.samplers.fitted_noise",
    "smdp.method.observation": "smdp.problem.observation",
    "smdp.method.passes": "smdp.inference.estimators.outer_iterations",
    "smdp.method.passes.Correction": "smdp.inference.estimators.outer_iterations.IterationNet",
    "smdp.method.refine": "smdp.inference.corrections.refinement",
    "smdp.method.result": "smdp.model.result",
    "smdp.method.specs": "smdp.support.specs",
    "smdp.method.storage": "smdp.model.storage",
    "smdp.moved": "smdp.support.moved",
    "smdp.roles": "smdp.labels",
    # The third release's.
    "smdp.inference.analysis": "smdp.inference.estimators.analysis",
    "smdp.inference.correction": "smdp.inference.corrections.variational",
    "smdp.inference.fitted_noise": "smdp.inference.samplers.fitted_noise",
    "smdp.inference.flow": "smdp.inference.samplers.flow_matching",
    "smdp.inference.going_back": "smdp.inference.estimators.going_back",
    "smdp.inference.gridding": "smdp.inference.estimators.gridding",
    "smdp.inference.importance": "smdp.inference.corrections.importance",
    "smdp.inference.kalman": "smdp.inference.corrections.kalman",
    "smdp.inference.outer_iterations": "smdp.inference.estimators.outer_iterations",
    "smdp.inference.posterior_samplers": "smdp.inference.samplers.learned",
    "smdp.inference.posterior_samplers.FieldSampler": "smdp.inference.samplers.crps.CRPSNet",
    "smdp.inference.posterior_samplers.FlowSampler": (
        "smdp.inference.samplers.flow_matching.VelocityFlowMatching"
    ),
    "smdp.inference.posterior_samplers.PosteriorSampler": (
        "smdp.inference.samplers.learned.LearnedSampler"
    ),
    "smdp.inference.refinement": "smdp.inference.corrections.refinement",
    "smdp.inference.sampling": "smdp.inference.samplers.learned",
    "smdp.inference.variational": "smdp.inference.estimators.variational",
    "smdp.model.components": "smdp.model.base",
    "smdp.model.components.Components": "smdp.model.base.ModelBase",
    "smdp.model.request": "smdp.model.arguments",
    "smdp.training.defaults": "smdp.support.defaults",
    "smdp.training.tuning": "smdp.training.validation",
    "smdp.training.tuning.Calibration": "smdp.inference.data.Calibration",
}

# Functions whose arguments have changed. Their earlier modules give the released form.
_RELEASED_FORMS = {
    "smdp.evaluation.baselines.dps.sample",
    "smdp.evaluation.baselines.lbfgs.lbfgs",
    "smdp.inference.corrections.refinement.refine",
}

# Only figures and scores call these methods of a system. A `Physics` without one answers None.
OPTIONAL_METHODS = ("solid", "exact_posterior", "exact_from_measurements")


def current_name(name: str) -> str:
    return _translated(name, MOVED)


def first_name(name: str) -> str:
    """The name under which `name` was first released. Keys of cached data are made from it."""
    return _translated(current_name(name), {new: old for old, new in reversed(MOVED.items())})


def _translated(name: str, table: dict[str, str]) -> str:
    old = max((key for key in table if f"{name}.".startswith(f"{key}.")), key=len, default=None)
    return name if old is None else table[old] + name.removeprefix(old)


def moved_attribute(module: str, name: str) -> Any:
    """The `__getattr__` of a module that has lost a class or a submodule."""
    if (target := MOVED.get(f"{module}.{name}")) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    if name.islower():
        return importlib.import_module(f"{module}.{name}")
    home, _, name = target.rpartition(".")
    return getattr(importlib.import_module(home), name)


class Finder(MetaPathFinder, Loader):
    """Imports a module by its earlier name, as a view of the present one."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        if not name.startswith("smdp.") or current_name(name) == name:
            return None
        return ModuleSpec(name, self, is_package=True) if name.islower() else None

    def exec_module(self, module: ModuleType) -> None:
        old, present = module.__name__, importlib.import_module(current_name(module.__name__))

        def attribute(name: str) -> Any:
            if f"{present.__name__}.{name}" in _RELEASED_FORMS:
                return getattr(importlib.import_module("smdp.evaluation.released"), name)
            moved = f"{old}.{name}" in MOVED
            return moved_attribute(old, name) if moved else getattr(present, name)

        vars(module).update(__getattr__=attribute, __doc__=present.__doc__)
        vars(module)["__all__"] = [name for name in dir(present) if not name.startswith("_")]


if not any(isinstance(finder, Finder) for finder in sys.meta_path):
    sys.meta_path.insert(0, Finder())
