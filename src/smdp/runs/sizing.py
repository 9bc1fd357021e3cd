"""Choosing the settings that a recipe leaves on `auto`, from the size and symmetry of its data."""

import math
from copy import deepcopy
from typing import Any

from smdp.data.symmetry import detect_symmetry
from smdp.errors import SmdpError
from smdp.runs.console import say
from smdp.runs.datasets import Data, is_learned
from smdp.runs.recipe import Recipe
from smdp.specs import Spec

AUTO = "auto"

_LONGEST_DRIFT = 16
_COARSE_GRID = 32  # An FNO's modes cover most of a grid up to this size.
# Cells in one reverse step of a batch. A call of a small net costs as much as _CALL more cells.
_CELLS_PER_BATCH, _CALL = 16_384, 4_096
# Cell updates in a stage, and its fewest and most steps: a few minutes on two CPU cores.
_WORK_PER_STAGE, _STEPS = 1.6e8, (400, 2000)


def fill_in(recipe: Recipe, data: Data) -> Recipe:
    """A copy of `recipe` without any `auto`. What was chosen is printed."""
    if "path" not in recipe.dataset:
        return recipe
    recipe = deepcopy(recipe)
    _, _, channels, *grid = data.splits.get("train").shape
    periodic, homogeneous = _settle_symmetry(recipe, data, len(grid))
    reverse_steps = data.splits.span // (recipe.model.stride or data.splits.span)
    drift = max(1, min(reverse_steps, _LONGEST_DRIFT))
    cells = math.prod(grid) or channels
    batch_size = max(2, min(32, _CELLS_PER_BATCH // cells))
    work = (cells * batch_size + _CALL) * drift
    steps = max(_STEPS[0], min(_STEPS[1], int(round(_WORK_PER_STAGE / work, -2))))
    sizes = {"steps": steps, "batch_size": batch_size, "S_max": drift + 1}

    _choose(recipe.objective, "objective", {"drift": drift})
    if recipe.surrogate and is_learned(recipe.solver):
        net = _operator(grid, periodic, homogeneous) if grid else _mlp(channels)
        _choose(vars(recipe.surrogate), "surrogate", {"net": net})
        _choose(recipe.surrogate.curriculum, "surrogate.curriculum", sizes)
    # The score net unrolls the whole drift from its first step, and is the larger net.
    sizes["steps"] = steps // (8 if is_learned(recipe.solver) else 3)
    net = _unet(grid, periodic, homogeneous) if grid else _mlp(channels)
    _choose(vars(recipe.model), "model", {"net": net, "bfloat16": len(grid) == 2})
    _choose(recipe.curriculum, "curriculum", sizes)
    return recipe


def _settle_symmetry(recipe: Recipe, data: Data, rank: int) -> tuple[list[bool], bool]:
    """Which axes are periodic, and whether every shift is a symmetry. Fills in windows.shifts."""
    train = data.splits.get("train")
    found = detect_symmetry(train, range(len(train)))
    periodic = recipe.dataset["periodic"]
    if periodic == AUTO:
        periodic = list(found.periodic)
    elif isinstance(periodic, bool):
        periodic = [periodic] * rank
    if not (isinstance(periodic, list) and len(periodic) == rank):
        raise SmdpError(f"dataset.periodic must be auto, true, false or a list of {rank} of them.")
    if recipe.windows["shifts"] == AUTO:
        # Excerpts of one trajectory are not independent, so they prove no symmetry.
        shifts = found.shifts if not data.splits.timeless else ()
        recipe.windows["shifts"] = [
            list(s) for s in shifts if all(p or not n for p, n in zip(periodic, s, strict=True))
        ]
    shifts = recipe.windows["shifts"]
    if not isinstance(shifts, list) or any(
        not isinstance(s, list) or len(s) != rank for s in shifts
    ):
        raise SmdpError(f"windows.shifts must be auto, or lists of {rank} numbers, as in [[1]].")
    if rank:
        say(f"Symmetry: periodic {periodic}, shifts {shifts or 'none'}. Evidence: {found.reason}")
        say("  Override with dataset.periodic=true|false and 'windows.shifts=[]'.")
    return periodic, len(shifts) == rank


def _choose(settings: dict[str, Any], prefix: str, choices: dict[str, Any]) -> None:
    chosen = {key: value for key, value in choices.items() if settings.get(key) == AUTO}
    settings.update(chosen)
    if chosen:
        say("Chose " + ", ".join(f"{prefix}.{key}={value}" for key, value in chosen.items()))


def _mlp(channels: int) -> Spec:
    width = max(96, min(512, 4 * channels))
    return {"_target_": "smdp.nets.mlp.MLP", "widths": [width] * 3, "zero_output": True}


def _operator(grid: list[int], periodic: list[bool], homogeneous: bool) -> Spec:
    flat = len(grid) == 1
    if not flat and all(periodic) and min(grid) > _COARSE_GRID:
        return {
            "_target_": "smdp.nets.transport_fno.TransportFNO",
            "resolution": 16,
            "width": 32,
            "modes": 6,
            "layers": 3,
            "head": 48,
            "coordinates": not homogeneous,
        }
    return {
        "_target_": "smdp.nets.fno.FNO",
        "dims": len(grid),
        "width": 48 if flat and grid[0] <= 64 else 32 if flat else 16,
        "modes": [min(16 if flat else 12, n // 2 + 1) for n in grid],
        "layers": 3,
        "head": 64 if flat else 32,
        "coordinates": not homogeneous,
        "padding": 0 if all(periodic) else max(2, max(grid) // 8),
    }


def _unet(grid: list[int], periodic: list[bool], homogeneous: bool) -> Spec:
    patch = 2 if min(grid) >= 32 else 1
    levels = min(4, int(math.log2(max(1, min(grid) / patch / 8))) + 1)
    # Padding to a size that halves would break the wrap-around of a periodic axis.
    wrapped = [n for n, wraps in zip(grid, periodic, strict=True) if wraps]
    patch = 1 if any(n % patch for n in wrapped) else patch
    while any(n % (patch * 2 ** (levels - 1)) for n in wrapped):
        levels -= 1
    return {
        "_target_": "smdp.nets.unet.UNet",
        "widths": [32, 48, 64, 96][:levels],
        "patch": patch,
        "periodic": periodic,
        "coordinates": not homogeneous,
    }
