"""From data, physics and a design to an untrained model."""

import warnings
from typing import Any

import torch

from smdp.data.simulation import checked_step
from smdp.data.splits import Splits
from smdp.method.physics import Physics
from smdp.model.file import migrated, read_model
from smdp.model.model import Model
from smdp.model.storage import assemble, find
from smdp.nets.scaled import per_channel
from smdp.problem.grid import GridOperator
from smdp.problem.operator import ObservationOperator
from smdp.support.console import say
from smdp.support.errors import SmdpError, require_count
from smdp.support.solvers import frozen_copy
from smdp.support.specs import LIVE
from smdp.training.datamodule import WindowData
from smdp.training.describing import described
from smdp.training.design import Design
from smdp.training.flow_matching import fit_flow
from smdp.training.scales import fit_fill, fit_ranges, step_nets


def new_model(
    data: WindowData,
    physics: Physics | None,
    design: Design,
    seed: int,
    dtype: torch.dtype,
    **more: Any,
) -> Model:
    """A model with the data's scales. `more` are further values of its `Description`."""
    if not isinstance(physics, Physics | None):
        raise SmdpError(f"physics must be an instance of an smdp.Physics, not {physics!r}.")
    if design.lead and (physics is None or physics.diffusion or not physics.differentiable):
        raise SmdpError("finish.lead needs a differentiable solver without diffusion. Set it to 0.")
    data.adopt_dt(physics)
    splits = data.splits
    description = described(data, physics, design, more)
    torch.manual_seed(require_count("seed", seed, minimum=0))
    solver = None if physics is None else frozen_copy(physics)
    net = design.net if LIVE in description.net else None
    operator = design.observation if isinstance(design.observation, ObservationOperator) else None
    model = assemble(description, True, solver, net, operator)
    if dtype == torch.float64:
        model.double()
    for line in fit_ranges(model, splits, design.normalize):
        say(line)
    for part in model.scaled_nets():
        # Zero is yet to be measured by the net's stage, once the stages before have trained.
        part.scale.fill_((design.output_scale or 0) if part in step_nets(model) else 0)
    if physics is not None and not splits.simulation:
        _try_solver(model, splits)
    if design.mirrors:
        _try_mirror(model, splits)
    if isinstance(model.operator, GridOperator):
        model.operator.require_room(model.space.land)
    if model.fill:
        fit_fill(model, splits)
    if model.flow:
        fit_flow(model, splits)
    adopted = _adopt_weights(model, str(design.start_from)) if design.start_from else []
    _refuse_untrained([part for part in design.skipped if f"{part}." not in adopted], design)
    return model


def _refuse_untrained(parts: list[str], design: Design) -> None:
    for part in parts:
        key = {"physics": "surrogate.", "fill": "fill.", "score": ""}[part] + "curriculum.steps"
        message = (
            f"{key}=0 skips the stage of a net that has no weights yet. Raise it, or set "
            "model.start_from to a model with the same net, grid and observation."
        )
        if part != "fill" or "score" in design.skipped:
            raise SmdpError(message)
        warnings.warn(f"{message} It now trains only beside the score net.", stacklevel=2)


def _try_solver(model: Model, splits: Splits) -> None:
    """One step on one case, so that a solver that does not fit the data fails at once."""
    starts, _, context = next(splits.end_points("train", 1, model.cpu().middle))
    physics, starts = model.physics, model.space.completed(starts, gaps=True)
    with torch.enable_grad():
        moved = checked_step(model.dynamics(context).physics, starts.requires_grad_(), physics.dt)
    if not physics.differentiable:
        return
    if not moved.requires_grad:
        raise SmdpError(
            f"{type(physics).__name__}.step passes no gradient. Write it with torch operations, "
            "without NumPy or detach(), or wrap it in smdp.Simulator."
        )
    try:
        torch.autograd.grad(moved, starts, torch.ones_like(moved))
    except RuntimeError as error:
        if "inplace" not in str(error):
            raise
        raise SmdpError(
            f"{type(physics).__name__}.step overwrites a tensor in place that its gradient needs. "
            "Write x = x + change, and not x += change or x[...] = new."
        ) from error


def _try_mirror(model: Model, splits: Splits) -> None:
    layout, mirror = model.layout, model.physics.mirror
    starts = next(splits.end_points("train", 1, model.middle))[0]
    plain = not (layout.land or layout.parameters or len(model.operator.frames) > 1)
    if not (plain and model.physics.has_forward and torch.equal(mirror(mirror(starts)), starts)):
        raise SmdpError(
            "finish.mirror needs a solver, a mirror that undoes itself, and no land, "
            "parameters or measurements along the way. Turn it off."
        )


def _adopt_weights(model: Model, source: str) -> list[str]:
    """Give `model` the weights and scales of a stored one, and return their names' prefixes.

    Its noise and its range stay its own.
    """
    description, tensors = read_model(find(source))
    own, stored = model.state_dict(), migrated(tensors, model)
    parts, new = ["score.", "physics.", "surrogate.", "flow."], model.description.parts
    # The other parts know one observation operator, and one grid.
    same_grid = description.layout.state_shape == model.layout.state_shape
    if same_grid and description.parts.observation == new.observation:
        others = ("fill", "correction", "deviations")
        parts += [
            f"{p}."
            for p in others
            if getattr(new, p) and getattr(new, p) == getattr(description.parts, p)
        ]
    for name in sorted(own.keys() | stored.keys()):
        if not name.startswith(tuple(parts)):
            continue
        theirs, ours = (tuple(w[name].shape) if name in w else "absent" for w in (stored, own))
        if theirs != ours:
            raise SmdpError(
                f"model.start_from={source} has another net: {name} is {theirs} there and {ours} "
                "here. Choose the experiment and the model settings that trained it."
            )
        own[name] = stored[name]
    model.load_state_dict(own)
    model.blank.copy_(model.land | per_channel(model.score.std.isinf(), model.land[None]))
    model.layout.blanks = bool(model.blank.any())
    return parts
