"""Training from Python."""

import os
import signal
import warnings
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from smdp.evaluation.bench import Bench, Protocol
from smdp.evaluation.results import write_results
from smdp.evaluation.scorecard import usual_measures
from smdp.inference.builder import AUTO, NetMaker, require_maker
from smdp.inference.corrections.base import Correction
from smdp.inference.data import Calibration
from smdp.inference.estimators.base import Estimator
from smdp.inference.samplers.base import Sampler
from smdp.method.physics import Physics
from smdp.model.file import Tensors, current
from smdp.model.model import Model
from smdp.model.translation import correction_of
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.support import defaults
from smdp.support.console import say
from smdp.support.devices import own_generators
from smdp.support.errors import Interrupted, SmdpError, require_count
from smdp.support.files import user_path
from smdp.training.building import new_model
from smdp.training.checkpoints import read_checkpoint, require_same_behaviour
from smdp.training.csv_log import CsvLog
from smdp.training.curricula import Curricula, default_curricula
from smdp.training.datamodule import WindowData
from smdp.training.folder import claim, source_folder
from smdp.training.precision import model_type
from smdp.training.ranks import joined, on_first, run_on_ranks, torchrun_size
from smdp.training.trainer import make_trainer, save_and_calibrate, train
from smdp.training.validation import Validation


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
    estimator: Estimator | str = AUTO,
    sampler: Sampler | str = AUTO,
    correct: Correction | str | bool | None = None,
    calibration_runs: int = defaults.CALIBRATION_RUNS,
    compile: bool = False,
    seed: int = 0,
    output_dir: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Model:
    """Learn to run a system backward, x ← R(x) + Δt s(x, t), from its trajectories.

    R is the reverse step of `physics`, and s a net that corrects it. The stages train R if it is
    not given, the analysis of a measurement, s, and last the outer iterations and a sampler. Where
    R does not help, a regression and flow matching take their place. `fit` chooses the parts, the
    nets and the schedules from the data, as `experiment=custom` does, and prints its choices.

    Args:
        data: an array or tensor (cases, time, channels, *grid), a path, an xarray object, what
            `smdp.read` returns, or a `WindowData`.
        physics: the system, of which the model holds a copy. None first learns R from the data.
        net: makes s, a module of (x, t), from (in_channels, out_channels).
        observation: what will be measured of the trajectories. None is the whole end state.
        unknown: the parameters of the data to infer with the state, and "sigma" for the noise.
        context, dt, span: as in `WindowData`.
        max_steps: the length of each stage, which the schedules fit. With 0 the model has no net,
            and its correction does all the work.
        estimator: "reverse_steps", "regression", or an object such as `ReverseSteps(lead=2)`.
        sampler: "crps", "flow_matching", or an object.
        correct: the default of `invert`, such as `smdp.RML()` or False. Either skips the trial.
        calibration_runs: the runs of the solver at which the trial of the corrections stops.
        compile: whether training runs each reverse step through `torch.compile`.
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
        max_steps = require_count("max_steps", max_steps, minimum=0)
    keys = _keys(net, estimator, sampler, max_steps)
    correction = correction_of(correct)
    if max_steps == 0 and (correction is False or resume is not None):
        raise SmdpError("max_steps=0 trains nothing, so it needs its correction, and no resume=.")
    calibration = Calibration(correct_cases=defaults.CORRECT_CASES, runs=calibration_runs)
    options = {"gradient_clip_val": defaults.GRADIENT_CLIP} | torchrun_size() | options
    source = None if resume is None else user_path(resume)
    folder = source_folder(source) if output_dir is None else user_path(output_dir)

    def run() -> Model:
        """The work of one process."""
        trainer = make_trainer(options)
        device = trainer.strategy.root_device
        with (
            joined(trainer),
            own_generators(device),
            torch.inference_mode(False),
            ExitStack() as held,
        ):
            if on_first(trainer, lambda: seed) != seed:
                raise SmdpError("The processes of a run need one seed. Or pass devices=1.")
            checkpoint = None
            if folder:
                checkpoint = on_first(trainer, partial(held.enter_context, claim(folder, source)))
            stored = _stored(checkpoint, max_steps) if checkpoint else {}
            begun = stored.get("arguments", {})
            steps = max_steps or begun.get("max_steps")

            windows = _window_data(data, context, dt, span, unknown)
            curricula = _with_batches(default_curricula(seed, steps, compile), begun)
            like = torch.empty(0, dtype=model_type(trainer.precision), device=device)
            resumed = current(stored["description"]) if "description" in stored else None
            measured = windows.observed_by(observation)
            model, stages, curricula = new_model(
                windows, physics, measured, unknown, keys, curricula, like, resumed
            )
            identity = _identity(model, windows, seed)
            _require_same(identity, begun)
            require_same_behaviour(stored, model)

            log = {"logger": CsvLog(folder)} if folder and trainer.is_global_zero else {}
            batches = {name: spec["batch_size"] for name, spec in curricula.schedules.items()}
            kept = identity | {"max_steps": steps, "batches": batches}
            train(model, windows, stages, Validation(), log | options, folder, checkpoint, kept)
            finish = partial(_finish, model, windows, folder, calibration, correction)
            description, tensors = on_first(trainer, finish)
            if not trainer.is_global_zero:
                model.adopt_defaults(description)
                model.load_state_dict(tensors)
            return model

    try:
        return run_on_ranks(run, make_trainer(options))
    except Interrupted as stop:
        if stop.number != signal.SIGINT:
            raise
        raise KeyboardInterrupt(f"Saved. Continue with resume={str(folder)!r}.") from None


def _keys(net: NetMaker | None, estimator: Any, sampler: Any, steps: int | None) -> dict[str, Any]:
    """The settings for `new_model`."""
    if steps == 0:
        if net is not None or estimator != AUTO or sampler != AUTO:
            raise SmdpError("max_steps=0 makes no net. Leave net, estimator and sampler out.")
        estimator = "none"
    if net is not None:
        require_maker(net)
        if isinstance(estimator, Estimator) and estimator.has_net:
            estimator = _with_net(estimator, net)
        elif isinstance(sampler, Sampler) and (
            isinstance(estimator, Estimator) or estimator == "regression"
        ):
            sampler = _with_net(sampler, net)
    return {"net": net or AUTO, "estimator": estimator, "sampler": sampler, "finishes": True}


def _with_net(part: Any, net: NetMaker) -> Any:
    if getattr(part, "net", None) != AUTO:
        raise SmdpError(f"net= has no place: {part} has a net of its own, or takes none.")
    return replace(part, net=net)


def _with_batches(curricula: Curricula, begun: dict[str, Any]) -> Curricula:
    """A run keeps its batch sizes when it resumes on a device with other memory."""
    sizes = begun.get("batches", {})
    schedules = {
        name: spec | {"batch_size": sizes.get(name, AUTO)}
        for name, spec in curricula.schedules.items()
    }
    return replace(curricula, schedules=schedules)


def _window_data(
    data: Any, context: Any, dt: float | None, span: int | None, unknown: Sequence[str]
) -> WindowData:
    if not isinstance(data, WindowData):
        data = WindowData(data, context, dt, span, unknown=unknown)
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
        "data whose values have the checksum": splits.checksum,
        "dt": float(splits.dt),
        "physics": [type(model.physics).__name__, numbers],
        "observation": model.settings["observation"],
        "unknown": model.layout.unknown,
    }


def _stored(checkpoint: Path, max_steps: int | None) -> dict[str, Any]:
    stored = read_checkpoint(checkpoint)["smdp"]
    if not (stored.get("arguments") or max_steps):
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


def _finish(
    model: Model,
    data: WindowData,
    folder: Path | None,
    calibration: Calibration,
    correct: Correction | bool | None,
) -> tuple[dict[str, Any], Tensors]:
    """Calibrate, and write the results. Returns what the other processes need of the model."""
    save_and_calibrate(model, data.splits, Validation(), calibration, folder, correct)
    if folder:
        write_results(folder, folder.name, Bench(model, data.splits, _protocol()))
    return model.stored(), {name: x.cpu() for name, x in model.state_dict().items()}


def _protocol() -> Protocol:
    return Protocol(defaults.METHODS, usual_measures(), cases=AUTO, runs=defaults.EVALUATION_RUNS)
