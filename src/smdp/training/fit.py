"""Training from Python."""

import os
from contextlib import ExitStack
from typing import Any

import torch

from smdp.evaluation.bench import Bench, Protocol
from smdp.evaluation.results import write_results
from smdp.evaluation.scorecard import Measure
from smdp.method.physics import Physics
from smdp.metrics import CRPS, MSE, Coverage, RelativeL2, SpreadOverSkill
from smdp.model.file import MODEL_FILE
from smdp.model.model import Model
from smdp.model.storage import NetMaker
from smdp.problem.observation import Observation
from smdp.support.console import say
from smdp.support.errors import SmdpError, require_count
from smdp.support.files import user_path
from smdp.training import defaults
from smdp.training.csv_log import CsvLog
from smdp.training.datamodule import WindowData
from smdp.training.design import new_model
from smdp.training.folder import claim, require_free
from smdp.training.plan import default_plan
from smdp.training.precision import model_type
from smdp.training.trainer import make_trainer, train
from smdp.training.tuning import Calibration, Validation, calibrate


def fit(
    data: Any,
    physics: Physics | None = None,
    *,
    net: NetMaker | None = None,
    observation: Observation | None = None,
    context: Any = None,
    dt: float | None = None,
    span: int | None = None,
    max_steps: int | None = None,
    seed: int = 0,
    output_dir: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Model:
    """Learn to run a system backward, x ← R(x) + Δt s(x, t), from its trajectories.

    R is the reverse step of `physics`, and s a net that corrects it. The nets, the window and the
    batch are sized from the data, as by `experiment=custom`. The stages train R if it is not
    given, a net that fills in a measurement, s, and last the second pass and the learned noise.

    Args:
        data: an array or tensor (cases, time, channels, *grid), a path, an xarray object, what
            `smdp.read` returns, or a `WindowData`.
        physics: the system. None first learns R from the data.
        net: makes s, a module of (x, t), from (in_channels, out_channels).
        observation: what will be measured of the trajectories. None is the whole end state.
        context, dt, span: as in `WindowData`.
        max_steps: the length of each stage, which the schedules fit.
        output_dir: a new folder for the model, the log, and the scores on the test cases.
        options: for Lightning's Trainer, such as `callbacks`, `logger` and `devices`.

    Example:
        >>> import smdp, torch
        >>> data = torch.randn(50, 1, 2) * 0.8 ** torch.arange(4.0)[:, None]
        >>> model = smdp.fit(data, max_steps=30)  # doctest: +ELLIPSIS
        Shape ...
        >>> bool((model.invert(data[:, -1]).mean - data[:, 0]).square().mean() < 0.01)
        True

    What the dynamics erase, no model recovers: there the estimate is a blurred mean, and only the
    samples are likely states. With fewer than a few dozen trajectories, the spread is unreliable.
    """
    if max_steps is not None:
        require_count("max_steps", max_steps)
    options = {"gradient_clip_val": defaults.GRADIENT_CLIP, "devices": 1} | options
    trainer = make_trainer(options)  # Bad options fail here, before any long work.
    writes = output_dir is not None and "LOCAL_RANK" not in os.environ
    folder = None if output_dir is None else user_path(output_dir)
    with ExitStack() as held, torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        if folder and writes:
            require_free(folder, "Choose another output_dir.")
            held.enter_context(claim(folder, None))
            options.setdefault("logger", CsvLog(folder))
        if not isinstance(data, WindowData):
            data = WindowData(data, context, dt, span)
        elif any(given is not None for given in (context, dt, span)):
            raise SmdpError("Pass context, dt and span to the WindowData, not beside it.")
        say(f"Data: {data.splits.summary}")
        plan = default_plan(physics is None, net, data.observed_by(observation), seed, max_steps)
        plan = plan.sized(data, physics)
        model = new_model(data, physics, plan.design, seed, model_type(trainer.precision))
        train(model, data, plan.stages(data.splits), Validation(), options, folder)
        calibrate(model, data.splits, Validation(), Calibration())
        if folder and writes:
            model.save(folder / MODEL_FILE)
            write_results(folder, folder.name, Bench(model, data.splits, _protocol()))
    return model


def _protocol() -> Protocol:
    metrics = {
        "mse": Measure(MSE()),
        "relative_l2": Measure(RelativeL2()),
        "crps": Measure(CRPS()),
        "spread_over_skill": Measure(SpreadOverSkill()),
        "coverage_75": Measure(Coverage(0.75)),
    }
    return Protocol(defaults.METHODS, metrics, cases=defaults.TEST_CASES)
