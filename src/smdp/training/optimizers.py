"""The optimisers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from smdp.support.errors import require_number, unknown_name
from smdp.training.precision import has_bfloat16

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_SMALLEST_MATRIX = 16


@dataclass(frozen=True)
class OptimizerSettings:
    """
    Attributes:
        name: "adam" or "muon". The curriculum sets the learning rate.
        average: the decay of a moving average of the weights, which validation and the model file
            then use. Zero turns it off.
    """

    name: str = "adam"
    weight_decay: float = 0.0
    eps: float = 1e-8
    average: float = 0.0

    def __post_init__(self) -> None:
        if self.name not in ("adam", "muon"):
            raise unknown_name("optimizer", self.name, ("adam", "muon"))
        require_number("optimizer.weight_decay", self.weight_decay)
        require_number("optimizer.eps", self.eps)
        require_number("optimizer.average", self.average, high=1)

    def create(self, model: nn.Module, slow: nn.Module | None = None) -> torch.optim.Optimizer:
        """The parameters of `slow` get groups of their own, which are marked "slow"."""
        apart = {id(p) for p in slow.parameters()} if slow else set()

        def groups(params: list[nn.Parameter]) -> list[dict[str, Any]]:
            rest = {"params": [p for p in params if id(p) not in apart]}
            own = {"params": [p for p in params if id(p) in apart], "slow": True}
            return [rest, own] if apart else [rest]

        trained = [p for p in model.parameters() if p.requires_grad]
        if self.name == "adam":
            return torch.optim.AdamW(groups(trained), eps=self.eps, weight_decay=self.weight_decay)
        layers = (
            nn.Linear,
            nn.Conv1d,
            nn.Conv2d,
            nn.Conv3d,
            nn.ConvTranspose2d,
            nn.ConvTranspose3d,
        )
        weights = {id(layer.weight) for layer in model.modules() if isinstance(layer, layers)}
        matrices = [
            p for p in trained if id(p) in weights and min(len(p), p[0].numel()) >= _SMALLEST_MATRIX
        ]
        others = [p for p in trained if all(p is not matrix for matrix in matrices)]
        return Muon(groups(matrices), groups(others), self.eps, self.weight_decay)


class Muon(torch.optim.AdamW):
    """Muon (Jordan et al., 2024) for the weight matrices, and AdamW for all the rest.

    A matrix steps along its orthogonalised momentum, scaled to the size of an Adam step so that
    one learning rate serves both. `torch.optim.Muon` takes neither convolutions nor the rest.
    """

    def __init__(
        self,
        matrices: list[dict[str, Any]],
        others: list[dict[str, Any]],
        eps: float,
        weight_decay: float,
    ) -> None:
        self.matrix_groups = len(matrices)
        super().__init__(
            [*matrices, *others], betas=(0.9, 0.99), eps=eps, weight_decay=weight_decay
        )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        groups = self.param_groups[: self.matrix_groups]
        with torch.no_grad():
            for group, weight in ((g, p) for g in groups for p in g["params"]):
                if weight.grad is None:
                    continue
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                self.state[weight].setdefault("step", torch.zeros(()))
                momentum.lerp_(weight.grad, 0.05)
                direction = orthogonalize(weight.grad.lerp(momentum, 0.95).flatten(1))
                size = 0.2 * math.sqrt(max(direction.shape))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(direction.reshape(weight.shape), alpha=group["lr"] * size)
                weight.grad = None  # AdamW passes over a parameter without a gradient.
        super().step()
        return loss


def orthogonalize(matrix: Tensor) -> Tensor:
    """About UVᵀ for the matrix UΣVᵀ, by five Newton-Schulz iterations."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalize(matrix.T).T
    a, b, c = _NEWTON_SCHULZ
    x = matrix / matrix.norm().clamp(min=1e-20)
    x = x.bfloat16() if has_bfloat16(x.device) else x
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.to(matrix.dtype)
