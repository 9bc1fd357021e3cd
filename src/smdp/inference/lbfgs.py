"""L-BFGS for a batch of separate problems, which never waits for the device."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor


class BatchedLBFGS:
    """Minimises a cost for each row of `u` (cases, ...), with one evaluation in an iteration.

    It has no line search, which would hold all cases up for one. A step that does not lower a
    case's cost is undone and the next is half as long, so no case ever gets worse.

    Args:
        evaluate: u → the costs (cases,) and their gradients. A cost may be NaN.
        expected: (cases,), about the least costs. They set the length of the first step.
        history: how many steps it remembers for the curvature.
    """

    def __init__(
        self,
        evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
        u: Tensor,
        expected: Tensor,
        history: int = 24,
    ) -> None:
        self.evaluate, self.u = evaluate, u
        self.cost, self.gradient = self._at(u)
        # Polyak's step. A case that is at the expected cost already still has to begin.
        gain = torch.maximum(self.cost - expected.view_as(self.cost), self.cost / 100)
        self.scale = (gain / _dot(self.gradient, self.gradient)).nan_to_num(0, 0)
        self.length = torch.ones_like(self.cost)
        self.history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=history)

    def run(self, iterations: int) -> None:
        for _ in range(iterations):
            self.step()

    def reevaluate(self) -> None:
        """Go on with a cost that has changed a little. The curvature found so far is kept."""
        self.cost, self.gradient = self._at(self.u)
        self.length = torch.ones_like(self.cost)

    def keep(self, rows: Tensor, evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]) -> None:
        """Go on with these rows only, whose costs `evaluate` gives."""
        self.evaluate = evaluate
        for name in ("u", "cost", "gradient", "scale", "length"):
            setattr(self, name, getattr(self, name)[rows])
        for i, (move, change, weight) in enumerate(list(self.history)):
            self.history[i] = (move[rows], change[rows], weight[rows])

    def step(self) -> None:
        move = -self.length * self._direction()
        cost, gradient = self._at(self.u + move)
        change = gradient - self.gradient
        curvature = _dot(move, change)
        convex, better = cost.isfinite() & (curvature > 0), cost < self.cost
        self.history.append((move, change, torch.where(convex, 1 / curvature, 0)))
        self.scale = torch.where(convex, curvature / _dot(change, change), self.scale)
        self.length = torch.where(better, 1, self.length / 2)
        self.u = torch.where(better, self.u + move, self.u)
        self.cost = torch.where(better, cost, self.cost)
        self.gradient = torch.where(better, gradient, self.gradient)

    def _direction(self) -> Tensor:
        """The gradient times the inverse Hessian, by the two-loop recursion."""
        q, shares = self.gradient, []
        for move, change, weight in reversed(self.history):
            shares.append(weight * _dot(move, q))
            q = q - shares[-1] * change
        q = q * self.scale
        for move, change, weight in self.history:
            q = q + move * (shares.pop() - weight * _dot(change, q))
        return q.nan_to_num(0, 0, 0)

    def _at(self, u: Tensor) -> tuple[Tensor, Tensor]:
        cost, gradient = self.evaluate(u)
        cost = cost.view(-1, *[1] * (u.ndim - 1))
        finite = cost.isfinite() & _dot(gradient, gradient).isfinite()
        return cost.where(finite, torch.inf), gradient.where(finite, 0)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(tuple(range(1, a.ndim)), keepdim=True)
