"""Evaluating a stored model, on its own test cases or on changed ones."""

from pathlib import Path
from typing import Any, cast

import torch

from smdp.cli.datasets import open_data
from smdp.cli.recipe import Recipe, section
from smdp.evaluation.bench import Bench
from smdp.evaluation.methods import check_protocol, is_import
from smdp.evaluation.results import write_results
from smdp.evaluation.scoring import Metrics
from smdp.model.model import Model
from smdp.model.storage import assemble, load, restore
from smdp.problem.declared_noise import likelihood_of
from smdp.problem.grid import GridOperator
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.support.devices import Device
from smdp.support.errors import SmdpError
from smdp.support.specs import build, refuse_foreign_code
from smdp.training.datamodule import WindowData
from smdp.training.folder import require_free


@torch.inference_mode(False)  # L-BFGS and DPS need gradients.
def rescore(
    checkpoint: str,
    folder: Path,
    changes: dict[str, Any],
    rivals: dict[str, str],
    trust_code: bool,
    device: Device = None,
) -> Metrics:
    """Write metrics.json and report.png to `folder`.

    Args:
        changes: laid over the recipe that the model stores. A change of `solver` reaches both the
            model and, unless the dataset has physics of its own, the test cases.
        rivals: other models to score on the same cases, by name.
    """
    require_free(folder, "Choose another output_dir.")
    model = load(checkpoint, trust_code=trust_code, device=device)
    stored = model.recipe
    if not stored:
        raise SmdpError(f"{checkpoint} stores no recipe, so it has no test cases.")
    if not trust_code:
        try:
            refuse_foreign_code({key: stored[key] for key in ("dataset", "solver", "evaluation")})
        except SmdpError as error:
            raise SmdpError(f"Cannot evaluate {checkpoint}. {error}") from error
    imports = [name for name in stored["evaluation"]["methods"] if is_import(name)]
    if imports and not trust_code and "methods" not in changes["evaluation"]:
        raise SmdpError(
            f"Cannot evaluate {checkpoint}. It names the method {imports[0]!r}, which is code "
            "from outside smdp. If you trust its author, pass trust_code=true. Or choose methods=."
        )
    others = {
        name: load(source, trust_code=trust_code, device=device) for name, source in rivals.items()
    }
    for other in others.values():  # A rival's own settings were tuned for it.
        own = Recipe(other.recipe).protocol().options if other.recipe else {}
        stored = merged(
            stored, {"evaluation": {k: v for k, v in own.items() if isinstance(v, dict)}}
        )
    changes = dict(changes)
    measured = changes.pop("observation")
    recipe = Recipe(merged(stored, changes))
    if "methods" not in changes["evaluation"]:
        recipe["evaluation"]["methods"] = [
            *dict.fromkeys([*stored["evaluation"]["methods"], *rivals])
        ]
    if "test" in changes["dataset"].get("cases", ()) and "runs" not in changes["evaluation"]:
        recipe["evaluation"]["runs"] = None  # The user has said how many cases to score.
    check_protocol(protocol := recipe.protocol(), rivals)
    if changes["solver"]:
        description = model.stored()
        description["physics"] = merged(description["physics"], changes["solver"])
        model = restore(assemble(description, True), model.state_dict()).to(model.device)
    data, _ = open_data(recipe, model.device)
    shape, expected = list(data.splits.get("test").shape[2:]), model.layout.state_shape
    if shape != expected or data.splits.span != model.layout.span:
        raise SmdpError(
            f"The test cases have states {tuple(shape)} that are {data.splits.span} frames apart, "
            f"and the model takes {tuple(expected)} and goes back {model.layout.span}."
        )
    operator = _operator(model, data, measured) if measured else None
    bench = Bench(model, data.splits, protocol, others, operator)
    return write_results(folder, recipe["name"], bench)


def _operator(model: Model, data: WindowData, changes: dict[str, Any]) -> ObservationOperator:
    """The model's own, with these changes."""
    if not model.operator.reads_cells:
        spec = merged(model.operator.spec(), changes)
        return build(spec, ObservationOperator).settle(model.layout)
    layout = model.layout
    own = model.operator.spec()
    asked = section(Observation, {"channels": own["channels"]} | changes, "observation.")
    new = cast(Observation, data.observed_by(asked) or asked).settled(
        layout.state_shape, layout.span, layout.channel_names
    )
    likelihood = (
        likelihood_of(asked.likelihood) if "likelihood" in changes else model.operator.likelihood
    )
    operator = GridOperator({**own, **{key: new.get(key) for key in changes}}, layout, likelihood)
    operator.require_room(model.space.land)
    return operator


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it. Unlike OmegaConf, it never interprets `${...}`."""
    return base | {
        key: merged(base[key], value)
        if isinstance(value, dict) and isinstance(base.get(key), dict)
        else value
        for key, value in changes.items()
    }
