"""What each kind of stage trains, and its loss."""

from torch import Tensor, nn

from smdp.method.losses import MultiStep, mse
from smdp.method.window import Window
from smdp.model.model import Model
from smdp.training.stage import Stage


def trained_parts(model: Model, trains: str) -> nn.ModuleList:
    parts: dict[str, list[nn.Module | None]] = {
        "physics": [model.reverse_physics],
        "fill": [model.fill],
        "score": [model.score, model.fill],
        "both": [model.reverse_physics, model.score, model.fill],
        "flow": [model.score],
        "finish": [model.correction, model.deviations],
    }
    return nn.ModuleList(part for part in parts[trains] if part is not None)


def fill_loss(model: Model, stage: Stage, batch: Window) -> Tensor:
    """‖e − the true end state‖², weighted like the errors of the reverse steps."""
    assert batch.measurement is not None and isinstance(stage.objective, MultiStep)
    end = model.analyse().analysis(model.posed(batch.measurement, batch.context)).end
    return stage.objective.reduce(mse(end, batch.states[:, -1], model.score.std))


def window_loss(model: Model, stage: Stage, batch: Window, S: int, clouds: bool) -> Tensor:
    """The stage's objective, unrolled from the analysis or from the last state."""
    begin, hints = model.space.completed(batch.states[:, -1]), None
    if batch.measurement is not None:
        begin, hints, _ = model.analyse().analysis(model.posed(batch.measurement, batch.context))
    elif clouds and model.fill:
        begin = model.fill.interpolate(begin)
    step = model.reverse_step(batch.context, stage.trains != "physics", hints)
    return stage.objective.loss(step, batch._replace(begin=begin), S, model.score.std)
