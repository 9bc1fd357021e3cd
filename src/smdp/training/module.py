"""The LightningModule."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, cast

import lightning as L
import torch
from torch import Tensor, nn

from smdp.inference.builder import AUTO, NetMaker
from smdp.inference.data import Calibration
from smdp.method.compiled import StepCompiler
from smdp.method.physics import Physics, loose_tensors
from smdp.method.surrogate import Surrogate
from smdp.method.window import Window
from smdp.model.file import current, require_known_version
from smdp.model.model import Model
from smdp.model.storage import assemble
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.support.devices import seed_generators
from smdp.support.errors import SmdpError
from smdp.support.solvers import frozen_copy
from smdp.training.building import new_model, stages_of
from smdp.training.calibration import calibrate
from smdp.training.checkpoints import FORMAT_VERSION, migrate_checkpoint
from smdp.training.curricula import default_curricula
from smdp.training.datamodule import WindowData
from smdp.training.model_data import ModelData
from smdp.training.precision import model_type, net_precision, net_type
from smdp.training.progress import Record
from smdp.training.sizing import Sizes
from smdp.training.stage import ScheduledStage
from smdp.training.validation import Validation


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
    stage: ScheduledStage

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
    def for_stage(cls, model: Model, stage: ScheduledStage, validation: Validation) -> Self:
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
        if stage != "fit":
            return
        model = self.model
        task = self.stage.task
        model.train().requires_grad_(False)
        model.physics.train(isinstance(model.physics, Surrogate))
        for module in task.modules():
            module.requires_grad_(True)
        if task.infers:
            model.eval()
        data = ModelData(model, self.data.splits, self.validation, self._compiler())
        task.prepare(data, self.stage.objective, self.stage.seed_of_batch)

    def _compiler(self) -> StepCompiler | None:
        if not self.stage.compiles:
            return None
        recomputes = getattr(self.stage.objective, "gradient_checkpointing", False)
        return StepCompiler(
            cuda_graphs=self.trainer.accumulate_grad_batches == 1 and not recomputes
        )

    def _plan(self) -> None:
        """One stage, which trains every net of the reverse step and fits the Trainer's length."""
        (physics, net), data, trainer = self.objects, self.data, self.trainer
        curricula = default_curricula(self.seed)
        own = {"S_max": 2} | ({} if self.lr is None else {"lr": self.lr})
        schedules = {name: curricula.schedules[name] | own for name in ("physics", "score")}
        curricula = replace(curricula, schedules=schedules)
        device = trainer.strategy.root_device
        if not hasattr(self, "model"):
            like = torch.empty(0, dtype=model_type(trainer.precision), device=device)
            keys = {"net": net or AUTO, "simultaneous": True, "finishes": False}
            observation = data.observed_by(self.observation)
            self.model = new_model(data, physics, observation, (), keys, curricula, like).model
        model = self.model
        data.adopt_dt(model.physics if model.physics.has_forward else None)
        sizes = Sizes(data, model.physics, model.estimator, model.operator, device)
        stages = stages_of(ModelData(model, data.splits))
        stage = curricula.sized(stages, sizes).scheduled(stages, sizes)[-1]
        epoch = data.epoch(trainer, stage, model.estimator.stride)
        limits = [n for n in (trainer.max_steps, (trainer.max_epochs or 0) * epoch) if n > 0]
        length = {"steps": min(limits)} if limits else {"decay": 0}  # There is no end to aim at.
        self.stage = replace(stage, schedule=replace(cast(Any, stage.schedule), **length))
        self.validation = self.validation.for_stage(stage.task)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        inherited = self.stage.task.inherited()
        slow = inherited[1] if inherited and self.stage.inherited_rate < 1 else None
        return self.stage.optimizer.create(self.model, slow)

    def configure_gradient_clipping(self, *arguments: Any, **options: Any) -> None:
        weights = nn.ModuleList(self.stage.task.unclipped()).parameters()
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
            group["lr"] = setting.lr * (self.stage.inherited_rate if group.get("slow") else 1)

    def training_step(self, batch: Window, batch_index: int) -> Tensor:
        part = batch_index % self.trainer.accumulate_grad_batches
        seed = self.stage.rng(self.global_step, part, self.global_rank).integers(2**62)
        seed_generators(int(seed), self.device)
        low = net_type(self.trainer.precision, self.stage.bfloat16, self.device)
        task = self.stage.task
        short = nn.ModuleList(task.modules()) if task.infers else self.model
        with torch.autocast(self.device.type, enabled=False), net_precision(short, low):
            loss = task.loss(batch, self.S)
        self.record.add(loss.detach())
        return loss

    def on_validation_epoch_start(self) -> None:
        self.card = self.validation.new_card(self.model)

    def validation_step(self, batch: Any, batch_index: int) -> None:
        with torch.autocast(self.device.type, enabled=False):
            self.validation.update(self.card, batch)

    def on_validation_epoch_end(self) -> None:
        self.scores, name = self.validation.read(self.card), self.validation.metric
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
        calibrate(self.model, data.splits, Validation(), Calibration(noise="fitted"))

    def trained_weights(self) -> dict[str, Tensor]:
        return {name: p for name, p in self.model.named_parameters() if p.requires_grad}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["smdp"] = {
            "format_version": FORMAT_VERSION,
            "stage": self.stage.index,
            "first_step": self.stage.first_step,
            "S": self.S,
            "arguments": self.arguments,
            "description": self.model.stored(),
            "replay": self.model.replay,
            "loose": loose_tensors(self.model.physics),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["smdp"]
        require_known_version("The checkpoint", stored["format_version"], FORMAT_VERSION)
        description = current(stored["description"]) if "description" in stored else {}
        if not hasattr(self, "model"):
            self.model = self._assembled(description, checkpoint["state_dict"])
            self.model.replay = stored.get("replay", {})
        if description:
            vars(self.model.physics).update(stored["loose"])
            self.S = stored["S"]
            self.model.layout.blanks = description["blanks"]
        migrate_checkpoint(checkpoint, description, self.model)
        theirs, ours = (
            {name: x.shape for name, x in tensors.items() if not name.startswith("model.prior.")}
            for tensors in (checkpoint["state_dict"], self.state_dict())
        )
        if self.strict_loading and theirs != ours:
            raise SmdpError(
                f"The checkpoint has other nets: {min(theirs.items() ^ ours.items())[0]} differs. "
                "Give the data, the physics and the settings that its run began with."
            )

    def _assembled(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Model:
        if not description:
            raise SmdpError("A checkpoint of version 1 holds no description. Use resume= on it.")
        physics, net = self.objects
        live = self.observation
        operator = live if isinstance(live, ObservationOperator) else None
        solver = None if physics is None else frozen_copy(physics)
        model = assemble(description, self.trust_code, solver, net, operator)
        return model.double() if tensors["model.middle"].dtype == torch.float64 else model
