"""The nets and the schedules that suit a data set's size and symmetry."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch

from smdp.inference.builder import NetMaker
from smdp.inference.estimators.base import Estimator
from smdp.method.physics import Physics
from smdp.model.translation import main_net
from smdp.nets.fno import FNO
from smdp.nets.mlp import MLP
from smdp.nets.transport_fno import TransportFNO
from smdp.nets.unet import UNet
from smdp.problem.operator import ObservationOperator
from smdp.support import defaults
from smdp.support.errors import require_count
from smdp.support.memory import scaled_to
from smdp.support.specs import describe
from smdp.training.datamodule import WindowData

_LONGEST_DRIFT = 16
_COARSE_GRID = 32  # An FNO's modes cover most of a grid up to this size.
# Cells in one reverse step of a batch. A call of a small net costs as much as _CALL more cells.
_CELLS_PER_BATCH, _CALL = 16_384, 4_096
# Cell updates in a stage, and its fewest and most steps: a few minutes on two CPU cores.
_WORK_PER_STAGE, _STEPS = 1.6e8, (400, 2000)
_FLOW_WORK, _FLOW_STEPS, _FLOW_LOOKS = 2e8, (1000, 8000), 50  # the same for a flow's only stage


class Sizes:
    """The choices for all that is left on AUTO.

    Args:
        start_from: the description of the stored model whose weights the new one takes.
    """

    def __init__(
        self,
        data: WindowData,
        physics: Physics | None,
        estimator: Estimator,
        operator: ObservationOperator,
        device: torch.device,
        start_from: Mapping[str, Any] | None = None,
    ) -> None:
        self.data = data
        self.device = device
        self.start_from = start_from
        self.learned = physics is None or not (physics.has_forward and physics.reversible)
        self.observed = estimator.has_net and bool(not operator.whole or operator.layout.unknown)
        _, _, self.channels, *self.grid = data.splits.get("train").shape
        span = data.splits.span
        stride = (
            span if estimator.stride is None else require_count("model.stride", estimator.stride)
        )
        self.states = span // stride + 1
        self.drift = max(1, min(self.states - 1, _LONGEST_DRIFT * (4 if self.observed else 1)))
        self.bfloat16 = len(self.grid) >= 2
        self.cells = math.prod(self.grid) or self.channels
        # A solver on a whole 1D state leaves the net little to learn.
        self.light = len(self.grid) == 1 and not (self.learned or self.observed)
        self.batch_size = max(2, min(12 if self.light else 32, _CELLS_PER_BATCH // self.cells))
        unrolled = self.states - 1 if self.observed else self.drift
        work = (self.cells * self.batch_size + _CALL) * max(1, unrolled)
        self.steps = max(_STEPS[0], min(_STEPS[1], int(round(_WORK_PER_STAGE / work, -2))))

    def curriculum(self, stage: str) -> dict[str, float]:
        """For the stage of this name. Any other than these trains a net that answers directly."""
        # The score net unrolls the whole drift from its first step, and is the larger net.
        share = 8 if self.learned and not self.observed else 3
        choices: dict[str, Callable[[], dict[str, float]]] = {
            "physics": partial(self._window_curriculum, 1),
            "both": partial(self._window_curriculum, 1),
            "score": partial(self._window_curriculum, share),
            "fill": self._side_curriculum,
            "finish": self._side_curriculum,
        }
        chosen = choices.get(stage, self._direct_curriculum)()
        batch = int(chosen["batch_size"])
        chosen["batch_size"] = max(
            batch, min(scaled_to(self.device, batch), self.data.splits.train_cases)
        )
        return chosen

    def _window_curriculum(self, share: int) -> dict[str, float]:
        return {
            "steps": self.steps // share,
            "batch_size": self.batch_size,
            "S_max": min(self.drift, _LONGEST_DRIFT) + 1,
            "lr": defaults.LR,
        }

    def _side_curriculum(self) -> dict[str, float]:
        """A step calls a net once or twice, and on vectors it costs next to nothing."""
        if not self.grid:
            return {"steps": 2000, "batch_size": 128}
        return {"steps": self.steps // 2, "batch_size": max(2, self.batch_size // 2)}

    def _direct_curriculum(self) -> dict[str, float]:
        batch_size = max(4, min(32 if self.grid else 256, 2 * _CELLS_PER_BATCH // self.cells))
        # Fresh noise and places make a trajectory worth several looks, and shifts more still.
        looks = _FLOW_LOOKS * (4 if self.data.shifts else 1) * self.data.splits.train_cases
        affordable = _FLOW_WORK / (self.cells * batch_size + _CALL)
        steps = min(looks / batch_size, affordable, _FLOW_STEPS[1])
        steps = max(_FLOW_STEPS[0], int(round(steps, -2)))
        # At the full rate, a long run of an MLP learns little until the rate decays.
        lr = defaults.FLOW_LR * (1 if self.grid else math.sqrt(500 / steps))
        return {"steps": steps, "batch_size": batch_size, "S_max": 2, "lr": lr}

    def net_for(self, job: str) -> NetMaker:
        """See `Builder.net`."""
        makers: dict[str, Callable[[], NetMaker]] = {
            "score": self.score_net,
            "surrogate": self.surrogate,
            "second_stage": self.finishing_net,
            "sampler": self.flow_net,
        }
        return makers.get(job, self.net)()

    def flow_net(self) -> NetMaker:
        if not self.grid:
            return partial(
                MLP, widths=[max(192, min(512, 4 * self.channels))] * 4, zero_output=True
            )
        return partial(self.net(coarsest=4), norm=True)

    def score_net(self) -> NetMaker:
        """It keeps the widths of the stored model whose weights it takes."""
        net = self.net()
        own = describe(net)
        stored = main_net(self.start_from) if self.start_from else own
        widths = stored.get("widths", ()) if stored.get("_target_") == own["_target_"] else ()
        return partial(net, widths=widths) if len(widths) == len(own["widths"]) else net

    def finishing_net(self) -> NetMaker:
        if not self.grid:
            return partial(
                MLP, widths=[max(192, min(512, 4 * self.channels))] * 3, zero_output=True
            )
        return self.net((16, 24, 32, 48))

    def net(self, widths: Sequence[int] = (), coarsest: int = 8) -> NetMaker:
        """A U-Net for fields, with about `coarsest` cells a side at its bottom; or an MLP."""
        widths = widths or ((24, 32, 48, 64) if self.light else (32, 48, 64, 96))
        if not (grid := self.grid):
            return partial(MLP, widths=[max(96, min(512, 4 * self.channels))] * 3, zero_output=True)
        patch = 2 if min(grid) >= 32 else 1
        levels = min(4, int(math.log2(max(1, min(grid) / patch / coarsest))) + 1)
        # Padding to a size that halves would break the wrap-around of a periodic axis.
        wrapped = [n for n, wraps in zip(grid, self.data.periodic, strict=True) if wraps]
        patch = 1 if any(n % patch for n in wrapped) else patch
        while any(n % (patch * 2 ** (levels - 1)) for n in wrapped):
            levels -= 1
        widths = [max(16, width // 2) for width in widths] if len(grid) == 3 else widths
        widths, periodic = list(widths[:levels]), self.data.periodic
        return partial(UNet, widths=widths, patch=patch, periodic=periodic, **self._position())

    def surrogate(self) -> NetMaker:
        """An FNO for fields, and an MLP for vectors."""
        if not (grid := self.grid):
            return self.net()
        flat, periodic = len(grid) == 1, all(self.data.periodic)
        if len(grid) == 2 and periodic and min(grid) > _COARSE_GRID:
            sizes = {"resolution": 16, "width": 32, "modes": 6, "layers": 3, "head": 48}
            return partial(TransportFNO, **sizes, **self._position())
        return partial(
            FNO,
            dims=len(grid),
            width=48 if flat and grid[0] <= 64 else 32 if flat else 16 if len(grid) == 2 else 8,
            modes=[min(20 - 4 * len(grid), n // 2 + 1) for n in grid],
            layers=3,
            head=128 // 2 ** len(grid),
            padding=0 if periodic else max(2, max(grid) // 8),
            **self._position(),
        )

    def _position(self) -> dict[str, Any]:
        """A net sees its position unless every shift is a symmetry."""
        return {"coordinates": len(self.data.shifts) < len(self.grid)}
