"""Every method that can be evaluated, by name."""

import importlib
import pkgutil
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from smdp.evaluation import baselines
from smdp.evaluation.bench import Bench, Costly, Method, Protocol, seeded
from smdp.evaluation.cases import Cases, NotApplicable
from smdp.model.arguments import chosen_correction
from smdp.support.errors import SmdpError, refuse_unknown, unknown_name


def resolve(name: str, bench: Bench) -> Method:
    """The method `name`. Another model answers with its best estimate, or as its baseline does."""
    if (rival := bench.rivals.get(name)) is None:
        return _methods()[name](bench)
    if rival.layout.state_shape != bench.model.layout.state_shape:
        raise SmdpError(f"The rival {name!r} was trained on states of another shape.")
    if rival.layout.span != bench.model.layout.span:
        raise SmdpError(f"The rival {name!r} goes back another number of frames.")
    own = _offered("FOR_UPDATES").get(getattr(rival.estimator, "update", ""), _methods()["ode"])
    return own(
        replace(
            bench,
            model=rival,
            protocol=replace(bench.protocol, inference={}, passes=None, correct=None),
        )
    )


def check_protocol(protocol: Protocol, models: Iterable[str] = ()) -> None:
    """Raise for a method or an option that nothing knows. `models` are the rivals' names."""
    valid = [*_methods(), "truth", *models]
    for name in protocol.methods:
        if name not in valid:
            error = unknown_name("method", name, valid)
            raise SmdpError(f"{error} Another model joins with +rivals.NAME=MODEL.")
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

    def run(cases: Cases, seed: int) -> Tensor:
        return cases.invert(bench.model, method, seed=seed, **options).samples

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
