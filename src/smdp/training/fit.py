"""Training from Python."""

import os
import signal
import warnings
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

from smdp.evaluation.bench import Bench, Protocol
from smdp.evaluation.results import write_results
from smdp.evaluation.scorecard import Measure
from smdp.method.physics import Physics
from smdp.metrics import CRPS, MSE, Coverage, RelativeL2, SpreadOverSkill
from smdp.model.description import Description
from smdp.model.file import Tensors
from smdp.model.model import Model
from smdp.model.storage import NetMaker
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.support.console import say
from smdp.support.errors import Interrupted, SmdpError, require_count
from smdp.support.files import user_path
from smdp.training import defaults
from smdp.training.building import new_model
from smdp.training.checkpoints import read_checkpoint
from smdp.training.csv_log import CsvLog
from smdp.training.datamodule import WindowData
from smdp.training.folder import claim, source_folder
from smdp.training.plan import default_plan
from smdp.training.precision import model_type
from smdp.training.ranks import joined, on_first, run_on_ranks, torchrun_size
from smdp.training.trainer import make_trainer, save_and_calibrate, train
from smdp.training.tuning import Calibration, Validation

_FEWEST_TRIED = 4


def fit(
    data: Any,
    physics: Physics | None = None,
    *,
    net: NetMaker | None = None,
    observation: Observation | ObservationOperator | None = None,
    unknown: Sequence[str] = (),
    context: Any = None,
    dt: float | None = None,
    span: int | None = None,
    max_steps: int | None = None,
    seed: int = 0,
    output_dir: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Model:
    """Learn to run a system backward, x ← R(x) + Δt s(x, t), from its trajectories.

    R is the reverse step of `physics`, and s a net that corrects it. The nets, the window and the
    batch are sized from the data, as by `experiment=custom`. The stages train R if it is not
    given, the analysis of a measurement, s, and last the outer iterations and a posterior sampler.
    With `Stations`, an `Operator` or `unknown`, one stage of flow matching takes their place.

    Args:
        data: an array or tensor (cases, time, channels, *grid), a path, an xarray object, what
            `smdp.read` returns, or a `WindowData`.
        physics: the system, of which the model holds a copy. None first learns R from the data.
        net: makes s, a module of (x, t), from (in_channels, out_channels).
        observation: what will be measured of the trajectories. None is the whole end state.
        unknown: the parameters of the data to infer with the state, and "sigma" for the noise.
        context, dt, span: as in `WindowData`.
        max_steps: the length of each stage, which the schedules fit.
        output_dir: a new folder for the model, the log, and the scores on the test cases.
        resume: the `output_dir` of a run to continue, with the arguments that it began with. The
            run goes on in that folder unless `output_dir` names another, and keeps its
            `max_steps` unless one is given.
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
        max_steps = require_count("max_steps", max_steps)
    options = {"gradient_clip_val": defaults.GRADIENT_CLIP} | torchrun_size() | options
    source = None if resume is None else user_path(resume)
    folder = source_folder(source) if output_dir is None else user_path(output_dir)

    def run() -> Model:
        """The work of one process."""
        trainer, checkpoint = make_trainer(options), None
        own_generator = torch.random.fork_rng(devices=[])
        with joined(trainer), own_generator, torch.inference_mode(False), ExitStack() as held:
            if on_first(trainer, lambda: seed) != seed:
                raise SmdpError("The processes of a run need one seed. Or pass devices=1.")
            if folder:
                checkpoint = on_first(trainer, partial(held.enter_context, claim(folder, source)))
            stored = _stored_arguments(checkpoint, max_steps) if checkpoint else {}
            steps = max_steps or stored.get("max_steps")

            windows = _window_data(data, context, dt, span)
            plan = default_plan(
                physics, net, windows.observed_by(observation), seed, steps, unknown
            )
            plan = plan.sized(windows, physics)
            model = new_model(windows, physics, plan.design, seed, model_type(trainer.precision))
            _require_same(identity := _identity(model, windows, seed), stored)

            log = {"logger": CsvLog(folder)} if folder and trainer.is_global_zero else {}
            stages, kept = plan.stages(windows.splits), identity | {"max_steps": steps}
            train(model, windows, stages, Validation(), log | options, folder, checkpoint, kept)
            model.description, tensors = on_first(trainer, partial(_finish, model, windows, folder))
            model.load_state_dict(tensors)
            return model

    try:
        return run_on_ranks(run, make_trainer(options))
    except Interrupted as stop:
        if stop.number != signal.SIGINT:
            raise
        raise KeyboardInterrupt(f"Saved. Continue with resume={str(folder)!r}.") from None


def _window_data(data: Any, context: Any, dt: float | None, span: int | None) -> WindowData:
    if not isinstance(data, WindowData):
        data = WindowData(data, context, dt, span)
    elif any(given is not None for given in (context, dt, span)):
        raise SmdpError("Pass context, dt and span to the WindowData, not beside it.")
    say(f"Data: {data.splits.summary}")
    return data


def _identity(model: Model, data: WindowData, seed: int) -> dict[str, Any]:
    """What a resumed run must share with its checkpoint, besides the shapes of the nets."""
    splits, made_by = data.splits, vars(model.physics).get("_made_by", {})
    numbers = {name: x for name, x in made_by.items() if type(x) in (bool, int, float)}
    cases = splits.get("train")
    some = [cases.read(case).astype("float32").tobytes() for case in splits.some("train", 8)]
    return {
        "seed": int(seed),
        "data": f"{tuple(cases.shape)} with the checksum {zlib.crc32(b''.join(some)):08x}",
        "dt": float(splits.dt),
        "physics": [type(model.physics).__name__, numbers],
        "observation": model.description.parts.observation,
        "unknown": model.layout.unknown,
    }


def _stored_arguments(checkpoint: Path, max_steps: int | None) -> dict[str, Any]:
    stored = read_checkpoint(checkpoint)["smdp"].get("arguments", {})
    if not (stored or max_steps):
        warnings.warn(
            f"{checkpoint} stores no max_steps, so the stages are sized from the data. If its run "
            "began with max_steps, pass that again. If a command began it, resume with that.",
            stacklevel=5,
        )
    return stored


def _require_same(identity: dict[str, Any], stored: dict[str, Any]) -> None:
    for name, value in identity.items():
        if stored.get(name, value) != value:
            raise SmdpError(
                f"The checkpoint was trained with {name} {stored[name]}, and this call has "
                f"{value}. Resume with the arguments that the run began with."
            )


def _finish(model: Model, data: WindowData, folder: Path | None) -> tuple[Description, Tensors]:
    """Calibrate, and write the results. Returns what the other processes need of the model."""
    # Without gradients, each case of the trial takes as many runs as a small data set.
    affordable = max(_FEWEST_TRIED, data.splits.train_cases // 1000)
    tried = defaults.CORRECT_CASES if model.physics.differentiable else affordable
    calibration = Calibration(correct_cases=min(tried, defaults.CORRECT_CASES))
    save_and_calibrate(model, data.splits, Validation(), calibration, folder)
    if folder:
        write_results(folder, folder.name, Bench(model, data.splits, _protocol()))
    return model.description, {name: x.cpu() for name, x in model.state_dict().items()}


def _protocol() -> Protocol:
    metrics = {
        "mse": Measure(MSE()),
        "relative_l2": Measure(RelativeL2()),
        "crps": Measure(CRPS()),
        "spread_over_skill": Measure(SpreadOverSkill()),
        "coverage_75": Measure(Coverage(0.75)),
    }
    return Protocol(defaults.METHODS, metrics, cases=defaults.TEST_CASES)
