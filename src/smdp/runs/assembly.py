"""From a recipe and its data to an untrained model and the stages that train it."""

import torch

from smdp.data.windows import Windows
from smdp.errors import SmdpError, require_count, unknown_name
from smdp.inference.description import UPDATES, Description
from smdp.inference.model import Model
from smdp.inference.storage import find, migrated, read
from smdp.metrics.scorecard import build_metric
from smdp.runs.datasets import Data, is_learned
from smdp.runs.methods import check_names
from smdp.runs.recipe import Recipe
from smdp.specs import Spec, accepts, build
from smdp.training.objectives import Objective
from smdp.training.schedule import Schedule
from smdp.training.stage import Stage


def check_recipe(recipe: Recipe) -> None:
    """Raise for the faults that show without the data, which may take long to make."""
    for spec in recipe.evaluation.metrics.values():
        build_metric(spec)
    check_names(recipe.evaluation.methods, {})
    if recipe.model.update not in UPDATES:
        raise unknown_name("update", recipe.model.update, UPDATES)
    if recipe.model.start_from:
        find(str(recipe.model.start_from))
    if is_learned(recipe.solver):
        first = recipe.surrogate.objective if recipe.surrogate else {}
        needs = {
            "objective.resimulation": (recipe.objective | first).get("resimulation")
            or recipe.objective.get("resimulation"),
            "objective.bidirectional": (recipe.objective | first).get("bidirectional"),
            "evaluation.refine": recipe.evaluation.refine,
            "The method lbfgs": "lbfgs" in recipe.evaluation.methods,
        }
        for name in filter(needs.get, needs):
            raise SmdpError(
                f"{name} needs a forward solver, and this recipe learns its physics, backward "
                "only. Turn it off, or set solver._target_=your.module.Class."
            )


def stride_of(recipe: Recipe, span: int, every: int) -> int:
    stride = span if recipe.model.stride is None else recipe.model.stride
    if require_count("model.stride", stride) % every:
        raise SmdpError(
            f"model.stride={stride} needs frames that the data does not keep. Set dataset.every, "
            f"which is {every}, to a divisor of it."
        )
    if span % stride:
        raise SmdpError(f"model.stride={stride} must divide the {span} frames of a trajectory.")
    return stride


def plan_stages(recipe: Recipe, cases: int, states: int) -> list[Stage]:
    """The score net alone; or, where the physics is learned, first that and then the score net."""
    objective = {key: value for key, value in recipe.objective.items() if key != "C"}
    plan = [("score", objective, recipe.curriculum)]
    if is_learned(recipe.solver) and recipe.model.update in ("joint", "separate"):
        if recipe.surrogate is None:
            raise SmdpError("Learned physics needs a net and a curriculum: add surrogate=fno.")
        first = (objective | recipe.surrogate.objective, recipe.surrogate.curriculum)
        plan = [("both", *first)] if recipe.surrogate.simultaneous else [("physics", *first), *plan]
    return [
        Stage(
            trains,
            build(loss, Objective),
            build(curriculum, Schedule, cases=cases, states=states),
            recipe.optimizer,
            recipe.seed,
            index,
            bfloat16=recipe.model.bfloat16,
        )
        for index, (trains, loss, curriculum) in enumerate(plan)
    ]


def new_model(recipe: Recipe, data: Data, windows: Windows, training_noise: float) -> Model:
    splits, settings = data.splits, recipe.model
    _, frames, channels, *grid = windows.source.shape
    span = (frames - 1) * splits.every
    context = windows.source.context(0)
    context_channels = 0 if context is None else len(context)
    seen = min(context_channels, settings.context_channels or context_channels)
    sees_before = settings.sees_before and settings.update == "separate"
    log_channels = [] if settings.update == "diffusion_prior" else settings.log_channels
    inputs = (channels + len(log_channels)) * (1 + sees_before) + seen

    def sized(net: Spec, inputs: int, time: bool) -> Spec:
        net = net | {"in_channels": inputs, "out_channels": channels}
        return net | {"time": False} if not time and accepts(net, "time") else net

    physics = recipe.solver
    if is_learned(physics) and recipe.surrogate:
        net = sized(recipe.surrogate.net, channels + context_channels, time=False)
        physics = physics | {"net": net, "channels": channels, "dt": splits.dt}
    description = Description(
        physics=physics,
        net=sized(settings.net, inputs, time=not splits.timeless),
        state_shape=[channels, *grid],
        context_shape=None if context is None else list(context.shape),
        channel_names=list(splits.channel_names) if splits.channel_names else None,
        dt=splits.dt,
        span=span,
        stride=windows.stride,
        substeps=data.substeps,
        start_time=splits.start_time,
        update=settings.update,
        sees_before=sees_before,
        context_channels=seen,
        log_channels=log_channels,
        project=settings.project,
        time_unit=settings.time_unit or splits.start_time + span * splits.dt,
        timeless=splits.timeless,
        diffusion=training_noise,
        C={method: candidates(recipe, method)[0] for method in ("ode", "sde")},
        local_noise=recipe.calibration.local,
        recipe=recipe.as_dict(),
    )
    torch.manual_seed(recipe.seed)
    return Model(description)


def adopt_weights(model: Model, source: str) -> None:
    """Give `model` the weights and scales of a stored one. Its noise and its range stay its own."""
    description, stored = read(find(str(source)))
    model.description.blank_channels = description.blank_channels
    own, stored = model.state_dict(), migrated(stored, model)
    for name in sorted(own.keys() | stored.keys()):
        if not name.startswith(("score.", "physics.")):
            continue
        theirs, ours = (tuple(w[name].shape) if name in w else "absent" for w in (stored, own))
        if theirs != ours:
            raise SmdpError(
                f"model.start_from={source} has another net: {name} is {theirs} there and {ours} "
                "here. Choose the experiment and the model settings that trained it."
            )
        own[name] = stored[name]
    model.load_state_dict(own)


def candidates(recipe: Recipe, method: str) -> list[float]:
    """The values of C among which validation chooses for this method."""
    if recipe.inference.method == method and recipe.inference.C is not None:
        return [float(recipe.inference.C)]
    values = recipe.objective["C"][method]
    return [float(C) for C in (values if isinstance(values, list) else [values])]
