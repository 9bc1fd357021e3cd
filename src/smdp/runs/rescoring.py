"""Evaluating a stored model, on its own test cases or on changed ones."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from smdp.errors import SmdpError
from smdp.inference.storage import assemble, load
from smdp.runs.datasets import open_data
from smdp.runs.evaluation import Metrics
from smdp.runs.folder import require_free
from smdp.runs.methods import check_names
from smdp.runs.recipe import Recipe
from smdp.runs.results import write_results
from smdp.specs import refuse_foreign_code


@torch.inference_mode(False)  # L-BFGS and DPS need gradients.
def rescore(
    checkpoint: str, folder: Path, changes: dict[str, Any], rivals: dict[str, str], trust_code: bool
) -> Metrics:
    """Write metrics.json and report.png to `folder`.

    Args:
        changes: laid over the recipe that the model stores. A change of `solver` reaches both the
            model and, unless the dataset has physics of its own, the test cases.
        rivals: other models to score on the same cases, by name.
    """
    require_free(folder, "Choose another output_dir.")
    model = load(checkpoint, trust_code=trust_code)
    stored = model.description.recipe
    if not stored:
        raise SmdpError(f"{checkpoint} stores no recipe, so it has no test cases.")
    if not trust_code:
        try:
            refuse_foreign_code({key: stored[key] for key in ("dataset", "solver", "evaluation")})
        except SmdpError as error:
            raise SmdpError(f"Cannot evaluate {checkpoint}. {error}") from error
    recipe = Recipe.from_dict(merged(stored, changes))
    if "methods" not in changes["evaluation"]:
        recipe.evaluation.methods = [*dict.fromkeys([*recipe.evaluation.methods, *rivals])]
    check_names(recipe.evaluation.methods, rivals)
    if changes["solver"]:
        physics = merged(model.description.physics, changes["solver"])
        description = replace(model.description, physics=physics)
        model = assemble(description, model.state_dict(), trust_code=True).to(model.device)
    others = {name: load(source, trust_code=trust_code) for name, source in rivals.items()}
    data = open_data(recipe)
    shape, expected = list(data.splits.get("test").shape[2:]), model.description.state_shape
    if shape != expected or data.splits.span != model.description.span:
        raise SmdpError(
            f"The test cases have states {tuple(shape)} that are {data.splits.span} frames apart, "
            f"and the model takes {tuple(expected)} and goes back {model.description.span}."
        )
    return write_results(folder, model, recipe, data, others)


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it. Unlike OmegaConf, it never interprets `${...}`."""
    return base | {
        key: merged(base[key], value)
        if isinstance(value, dict) and isinstance(base.get(key), dict)
        else value
        for key, value in changes.items()
    }
