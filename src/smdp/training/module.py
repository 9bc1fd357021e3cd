"""The LightningModule."""

from dataclasses import asdict, replace
from typing import Any, Self, cast

import lightning as L
import torch
from torch import Tensor

from smdp.inference.posterior_samplers import FieldSampler
from smdp.method.physics import Physics, loose_tensors
from smdp.method.surrogate import Surrogate
from smdp.method.window import Window
from smdp.model.description import Description
from smdp.model.file import migrated, require_known_version
from smdp.model.model import Model
from smdp.model.storage import NetMaker, assemble
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.support.errors import SmdpError
from smdp.support.solvers import frozen_copy
from smdp.training.building import new_model
from smdp.training.checkpoints import FORMAT_VERSION
from smdp.training.datamodule import WindowData
from smdp.training.finishing import Finisher, fit_sizes
from smdp.training.flow_matching import flow_loss
from smdp.training.parts import fill_loss, trained_parts, window_loss
from smdp.training.plan import default_plan
from smdp.training.precision import model_type, net_precision, net_type
from smdp.training.progress import Record
from smdp.training.scales import fit_output_scales
from smdp.training.stage import Stage
from smdp.training.tuning import FILL, Calibration, Validation, calibrate


class ReverseModule(L.LightningModule):
    """Trains a model's reverse step on windows of S states: mean ‖x̂ − x‖², with x̂ unrolled.

    It takes sizes and scales from its `WindowData`, fits the learning rate's schedule to the
    Trainer's length, and calibrates the sampler when training ends. It logs `loss`, `S`, `lr` and
    `val/mse`, the error of whole inversions.

    Args:
        physics: the system. None learns the reverse physics too.
        net: makes the score net, a module of (x, t), from (in_channels, out_channels).
        observation: what is measured. The net that fills in then trains with the score net.
        lr: the highest learning rate.
        trust_code: as in `smdp.load`, for `load_from_checkpoint`.

    Example:
        >>> import lightning as L, smdp, torch
        >>> data = torch.randn(30, 1, 2) * 0.8 ** torch.arange(4.0)[:, None]
        >>> module = smdp.ReverseModule()
        >>> trainer = L.Trainer(max_steps=20, callbacks=[smdp.GrowWindow(S_max=3)], logger=False)
        >>> trainer.fit(module, datamodule=smdp.WindowData(data))  # doctest: +ELLIPSIS
        Shape ...
        >>> module.S, module.model.invert(data[:, -1]).mean.shape
        (3, torch.Size([30, 2]))

    Without a `GrowWindow`, S stays 2. Without physics, both nets train at once, which is less
    accurate than the stages of `smdp.fit`. Those also train the second pass and the learned noise.

    Attributes:
        model: the `Model`, once training has begun or a checkpoint is loaded.
        S: the present window size.
        scores: those of the latest validation.
    """

    model: Model
    stage: Stage

    def __init__(
        self,
        physics: Physics | None = None,
        *,
        net: NetMaker | None = None,
        observation: Observation | ObservationOperator | None = None,
        lr: float | None = None,
        seed: int = 0,
        trust_code: bool = False,
    ) -> None:
        super().__init__()
        # In a tuple, or torch would register the physics a second time, beside the model's.
        self.objects, self.observation = (physics, net), observation
        self.lr, self.seed, self.trust_code = lr, seed, trust_code
        self.validation, self.plans_itself = Validation(), True
        self.S, self.record = 2, Record(self)
        self.arguments: dict[str, Any] = {}
        self.scores: dict[str, float] = {}

    @classmethod
    def for_stage(cls, model: Model, stage: Stage, validation: Validation) -> Self:
        """A module that trains `model` as it is told, and leaves the calibration to its caller."""
        module = cls()
        module.model, module.stage, module.validation = model, stage, validation
        module.plans_itself = False
        return module

    @property
    def data(self) -> WindowData:
        if not isinstance(data := getattr(self.trainer, "datamodule", None), WindowData):
            raise SmdpError("A ReverseModule needs datamodule=smdp.WindowData(data).")
        return data

    def setup(self, stage: str) -> None:
        if self.plans_itself:
            self._plan()
        if stage == "fit":
            trains = self.stage.trains
            self.model.train().requires_grad_(False)
            self.model.physics.train(isinstance(self.model.physics, Surrogate))
            trained_parts(self.model, trains).requires_grad_(True)
            if trains == "finish":
                self.model.eval()  # The frozen nets work as they will in an inversion.
                fit_sizes(self.model, self.data.splits)
                self.finisher = Finisher(self.model, self.stage)
            elif trains not in ("fill", "flow"):
                fit_output_scales(self.model, trains, self.data.splits, self.validation.cases)

    def _plan(self) -> None:
        """One stage, which trains every net of the reverse step and fits the Trainer's length."""
        (physics, net), data, trainer = self.objects, self.data, self.trainer
        observation: Any = data.observed_by(self.observation)
        if hasattr(self, "model"):
            physics = self.model.physics if self.model.physics.has_forward else None
            observation = (
                self.model.operator if self.model.flow else self.model.fill and Observation()
            )
        plan = default_plan(physics, net, observation, self.seed)
        own = {"S_max": 2} | ({} if self.lr is None else {"lr": self.lr})
        curricula = {part: plan.curricula[part] | own for part in ("physics", "score")}
        plan = replace(plan, curricula=curricula, simultaneous=True).sized(data, physics)
        if not hasattr(self, "model"):
            dtype = model_type(trainer.precision)
            self.model = new_model(data, physics, plan.design, self.seed, dtype)
        data.adopt_dt(physics)
        (stage,) = plan.stages(data.splits)
        epoch = data.epoch(trainer, stage, self.model.description.reverse.stride)
        limits = [n for n in (trainer.max_steps, (trainer.max_epochs or 0) * epoch) if n > 0]
        length = {"steps": min(limits)} if limits else {"decay": 0}  # There is no end to aim at.
        self.stage = replace(stage, schedule=replace(cast(Any, stage.schedule), **length))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        slow = self.model.fill if self.stage.fill_rate < 1 else None
        return self.stage.optimizer.create(self.model, slow)

    def configure_gradient_clipping(self, *arguments: Any, **options: Any) -> None:
        """Spares a field's sampler: a clipped CRPS teaches the samples to differ by a constant."""
        sampler = self.model.deviations
        weights = sampler.parameters() if isinstance(sampler, FieldSampler) else ()
        spared = [(weight, weight.grad) for weight in weights]
        for weight, _ in spared:
            weight.grad = None
        if any(weight.grad is not None for weight in self.parameters()):
            super().configure_gradient_clipping(*arguments, **options)
        for weight, gradient in spared:
            weight.grad = gradient

    def on_train_batch_start(self, *_: Any) -> None:
        """S and the learning rate are functions of the step, so resuming needs no state of them."""
        if line := self.record.flush():
            self.log_dict(line, logger=False, prog_bar=True)
        setting = self.stage.schedule.at(self.global_step)
        self.S = self.stage.objective.window(setting.S)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = setting.lr * (self.stage.fill_rate if group.get("slow") else 1)

    def training_step(self, batch: Window, batch_index: int) -> Tensor:
        part = batch_index % self.trainer.accumulate_grad_batches
        seed = self.stage.rng(self.global_step, part, self.global_rank).integers(2**62)
        _seed_device(self.device, int(seed))
        low = net_type(self.trainer.precision, self.stage.bfloat16, self.device)
        model, stage = self.model, self.stage
        short = trained_parts(model, "finish") if stage.trains == "finish" else model
        with torch.autocast(self.device.type, enabled=False), net_precision(short, low):
            if stage.trains == "finish":
                loss = self.finisher.loss(batch)
            elif stage.trains == "flow":
                loss = flow_loss(model, batch)
            elif stage.trains == "fill":
                loss = fill_loss(model, stage, batch)
            else:
                loss = window_loss(model, stage, batch, self.S, self.data.splits.clouds)
        self.record.add(loss.detach())
        return loss

    @property
    def judge(self) -> Validation:
        """The validation of this stage, which sees only what is trained so far."""
        judge = replace(self.validation, passes=self.stage.passes)
        methods = {"physics": "physics_only", "fill": FILL, "finish": "ode", "flow": "ode"}
        if self.stage.trains in ("fill", "finish", "flow") and judge.measure.metric.min_samples > 1:
            judge = replace(judge, measure=Validation().measure)
        return replace(judge, method=methods.get(self.stage.trains, judge.method))

    def on_validation_epoch_start(self) -> None:
        self.card = self.judge.new_card(self.model)

    def validation_step(self, batch: Any, batch_index: int) -> None:
        with torch.autocast(self.device.type, enabled=False):
            self.judge.update(self.card, batch)

    def on_validation_epoch_end(self) -> None:
        self.scores, name = self.judge.read(self.card), self.validation.metric
        values = {f"val/{key}": value for key, value in self.scores.items()}
        if self.trainer.state.fn != "fit":
            self.log_dict(values, sync_dist=True)
        elif not self.trainer.sanity_checking:
            line = self.record.flush(values | {f"validation/{name}": self.scores[name]})
            self.log_dict(line, logger=False, prog_bar=True, sync_dist=True)

    def on_train_end(self) -> None:
        self.record.flush(last=True)
        if self.plans_itself:
            self.calibrate(self.data)

    def calibrate(self, data: WindowData) -> None:
        """Fit the sampler's noise on the validation cases, as the end of training does.

        A checkpoint is written before that, so call this after `load_from_checkpoint`.
        """
        data.adopt_dt(self.model.physics)
        calibrate(self.model, data.splits, self.validation, Calibration(noise="fitted"))

    def trained_weights(self) -> dict[str, Tensor]:
        return {name: p for name, p in self.model.named_parameters() if p.requires_grad}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["smdp"] = {
            "format_version": FORMAT_VERSION,
            "stage": self.stage.index,
            "first_step": self.stage.first_step,
            "S": self.S,
            "arguments": self.arguments,
            "description": asdict(self.model.description),
            "loose": loose_tensors(self.model.physics),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["smdp"]
        require_known_version("The checkpoint", stored["format_version"], FORMAT_VERSION)
        if "description" in stored:
            description = Description(**stored["description"])
            if not hasattr(self, "model"):
                physics, net = self.objects
                live = self.observation
                operator = live if isinstance(live, ObservationOperator) else None
                solver = None if physics is None else frozen_copy(physics)
                self.model = assemble(description, self.trust_code, solver, net, operator)
                if checkpoint["state_dict"]["model.middle"].dtype == torch.float64:
                    self.model.double()
            vars(self.model.physics).update(stored["loose"])
            self.S = stored["S"]
            self.model.layout.blanks = description.layout.blanks
        elif not hasattr(self, "model"):
            raise SmdpError("A checkpoint of version 1 holds no description. Use resume= on it.")
        # A run that version 1 began goes on to the stages that it did not have.
        later = {} if "description" in stored else self.state_dict()
        later = {k: x for k, x in later.items() if k.split(".")[1] in ("correction", "deviations")}
        checkpoint["state_dict"] = migrated(later | checkpoint["state_dict"], self)
        theirs, ours = (
            {name: x.shape for name, x in tensors.items()}
            for tensors in (checkpoint["state_dict"], self.state_dict())
        )
        if self.strict_loading and theirs != ours:
            raise SmdpError(
                f"The checkpoint has other nets: {min(theirs.items() ^ ours.items())[0]} differs. "
                "Give the data, the physics and the settings that its run began with."
            )


def _seed_device(device: torch.device, seed: int) -> None:
    # Without CUDA, torch.manual_seed queues a call with a stack trace, which costs milliseconds.
    if device.type == "cpu":
        torch.default_generator.manual_seed(seed)
    else:
        torch.manual_seed(seed)
