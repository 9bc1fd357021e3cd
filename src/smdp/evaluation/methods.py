"""Every method that can be evaluated, by name."""

import importlib
import math
import pkgutil
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.evaluation import baselines
from smdp.evaluation.bench import Bench, Costly, Method, Protocol, as_ensemble, seeded
from smdp.evaluation.cases import Cases, NotApplicable
from smdp.evaluation.own import from_function, from_stored, require_function
from smdp.model.arguments import chosen_correction
from smdp.model.model import Model
from smdp.problem.ensemble import Ensemble
from smdp.support.errors import SmdpError, refuse_unknown, unknown_name
from smdp.support.specs import locate


def resolve(name: str, bench: Bench) -> Method | None:
    """The method `name`, or None for the truth.

    Another model answers with its best estimate, or as its baseline does.
    """
    if name in bench.rivals:
        rival = _of_rival(name, bench)
        return (_baseline_of(rival.model) or _methods()["ode"])(rival)
    wanted = bench.named.get(name, name)
    if is_stored(name, bench):
        return from_stored(name, wanted)
    if callable(wanted):
        return from_function(name, wanted, bench)
    _require_known(wanted)
    if is_import(wanted):
        return from_function(name, locate(wanted), bench)
    return None if wanted == "truth" else _methods()[wanted](bench)


def samples_of_rival(name: str, bench: Bench) -> Method | None:
    """The method that draws a rival's samples, if it can draw any."""
    rival = _of_rival(name, bench)
    count = bench.protocol.samples
    if count == 1:
        return None
    if (baseline := _baseline_of(rival.model)) is None:
        return _inversion(rival, "sde") if rival.model.sampler.ready else None
    draw = baseline(rival)

    def run(cases: Cases, seed: int) -> Tensor:
        seeds = np.random.SeedSequence(seed).generate_state(count).tolist()
        return torch.cat([as_ensemble(draw(cases, own)).states for own in seeds])

    return Costly(run, count * draw.runs) if isinstance(draw, Costly) else run


def is_stored(name: str, bench: Bench) -> bool:
    wanted = bench.named.get(name, name)
    return not (isinstance(wanted, str) or callable(wanted))


def is_import(name: str) -> bool:
    """Whether it names a function in a module, as mine.sampler does."""
    return isinstance(name, str) and "." in name


def _of_rival(name: str, bench: Bench) -> Bench:
    rival = bench.rivals[name]
    if rival.layout.state_shape != bench.model.layout.state_shape:
        raise SmdpError(f"The rival {name!r} was trained on states of another shape.")
    if rival.layout.span != bench.model.layout.span:
        raise SmdpError(f"The rival {name!r} goes back another number of frames.")
    protocol = replace(bench.protocol, inference={}, passes=None, correct=None)
    return replace(bench, model=rival, protocol=protocol)


def _baseline_of(model: Model) -> Callable[[Bench], Method] | None:
    return _offered("FOR_UPDATES").get(getattr(model.estimator, "update", ""))


def _require_known(name: str, others: Sequence[str] = ()) -> None:
    valid = [*_methods(), "truth", *others]
    if name in valid:
        return
    if not is_import(name):
        raise SmdpError(
            f"{unknown_name('method', name, valid)} A function of your own is MODULE.FUNCTION, "
            "and another model joins with +rivals.NAME=MODEL."
        )
    require_function(name, locate(name))


def check_protocol(protocol: Protocol, models: Iterable[str] = ()) -> None:
    """Raise for a method or an option that nothing knows. `models` are further valid names."""
    for name in protocol.methods:
        _require_known(name, list(models))
    known = _offered("OPTIONS")
    refuse_unknown(protocol.options, known, "evaluation.")
    for name, value in protocol.options.items():
        refuse_unknown(value if isinstance(value, dict) else (), known[name], f"evaluation.{name}.")


def needing_solver(protocol: Protocol) -> list[str]:
    """The parts of `protocol` that run the physics forward."""
    methods = [f"The method {name}" for name in _offered("NEED_SOLVER") if name in protocol.methods]
    return methods + ["evaluation.refine"] * bool(protocol.refine)


def _inversion(bench: Bench, method: str, noise: str | None = None) -> Method:
    protocol = bench.protocol
    chosen = protocol.inference if protocol.inference.get("method") == method else {}
    options = {
        "samples": protocol.samples if method == "sde" else 1,
        "C": chosen.get("C"),
        "noise": noise or chosen.get("noise"),
    }
    if method == "physics_only" and not bench.model.estimator.has_net:
        raise NotApplicable("This model has no reverse steps.")
    if noise and noise not in bench.model.samplers:
        raise NotApplicable("This model has no reverse SDE.")
    if method == "sde":
        options["correct"] = protocol.correct
    if method != "physics_only":
        options |= {"passes": protocol.passes, "refine": protocol.refine}

    def run(cases: Cases, seed: int) -> Ensemble:
        result = cases.invert(bench.model, method, seed=seed, **options)
        return Ensemble(result.samples, result.parameters)

    runs = _correction_runs(bench, method, options)
    return Costly(run, runs) if runs else run


def _correction_runs(bench: Bench, method: str, options: dict[str, Any]) -> float:
    """About those of one case, by the correction that `invert` takes for these options."""
    model = bench.model
    members = {"sde": options["samples"], "ode": model.estimator.averages}.get(method, 0)
    if not (members and (model.corrects_by_default or options.get("correct"))):
        return 0
    problem = replace(next(bench.cases()), model=model).problem
    noise = options["noise"]
    sampler = model.samplers[noise if noise in model.samplers else model.sampler_name]
    with warnings.catch_warnings(action="ignore"):  # `invert` will say it.
        correction = chosen_correction(model, problem, sampler, options.get("correct"), True)
    return 0 if correction is None else correction.runs(problem, members)


def _exact(bench: Bench, sample: bool) -> Method:
    made, count = bench.splits.simulation, bench.protocol.samples

    def answer(cases: Cases, seed: int) -> tuple[Tensor, Tensor] | None:
        y, generator = cases.measured, seeded(cases.start, seed)
        if not made:
            return None
        if not bench.model.operator.whole or bench.operator:
            cases.spend(math.nan)  # A reference may run a solver of its own.
            return made.physics.exact_from_measurements(made, y, cases.sigma, count, generator)
        exact = made.physics.exact_posterior(made.starts, made.frames, made.substeps)
        return exact and (exact.mean(y), exact.sample(y, count, generator))

    def run(cases: Cases, seed: int) -> Tensor:
        found = answer(cases, seed)
        assert found
        return found[1] if sample else found[0][None]

    if not answer(
        next(bench.cases("validation", 1) if not bench.model.operator.whole else bench.cases()), 0
    ):
        raise NotApplicable("No exact posterior is known for this system and these starts.")
    return run


def _offered(table: str) -> dict[str, Any]:
    """The entries of every baseline's table of this name."""
    names = (
        f"{baselines.__name__}.{found.name}" for found in pkgutil.iter_modules(baselines.__path__)
    )
    tables = (getattr(importlib.import_module(name), table, {}) for name in names)
    return {key: value for entries in tables for key, value in entries.items()}


def _methods() -> dict[str, Callable[[Bench], Method]]:
    return {
        "ode": partial(_inversion, method="ode"),
        "sde": partial(_inversion, method="sde"),
        "euler_maruyama": partial(_inversion, method="sde", noise="plain"),
        "physics_only": partial(_inversion, method="physics_only"),
        "exact_mean": partial(_exact, sample=False),
        "exact_samples": partial(_exact, sample=True),
    } | _offered("METHODS")
