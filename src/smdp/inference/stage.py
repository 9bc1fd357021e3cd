"""A stage of training: the modules that it trains, and its batch, loss and validation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

from torch import Tensor, nn

from smdp.inference.data import Cases, Data
from smdp.method.losses import Objective
from smdp.method.window import Window

# (method, passes) → samples of a batch. A method of None is the one that the user validates.
Invert = Callable[[str | None, int], Tensor]


class Batches(Protocol):
    """Draws one step's training cases."""

    def windows(self, states: int) -> Window:
        """A window of so many states from each trajectory."""

    def starts(self) -> Window:
        """The initial states alone."""

    def measured(self, gaps: bool = False) -> Window:
        """Whole trajectories with their measurement. With `gaps`, it loses readings at random."""


class Stage(ABC):
    """A subclass writes `modules` and `loss`.

    Example:
        >>> import smdp
        >>> class Direct(smdp.Stage):
        ...     name = "direct"
        ...     def __init__(self, net):
        ...         self.net = net
        ...     def modules(self):
        ...         return [self.net]
        ...     def loss(self, batch, S):
        ...         x = self.net(batch.measurement.values[:, -1])
        ...         return (x - batch.states[:, 0]).square().mean()

    Attributes:
        name: for the log, and for choosing the length and the batch size from the data.
        curriculum: whose schedule it follows: "physics", "fill", "score" (the main) or "finish".
        unrolls: whether its windows have S states, one reverse step apart.
        draws: whether its validation can draw several samples of a case.
        keeps_best: whether it may end on the weights that validated best.
        tolerance: the share by which the last weights may validate worse, and still be kept.
        most_validations: a limit, for a stage whose validation decides nothing.
        infers: whether the frozen nets run as in an inversion: in full precision, without dropout.
    """

    name: str
    curriculum = "score"
    unrolls = False
    draws = False
    keeps_best = True
    tolerance = 0.0
    most_validations = 10**9
    infers = False

    data: Data
    objective: Objective

    @abstractmethod
    def modules(self) -> list[nn.Module]:
        """Those that it trains."""

    @abstractmethod
    def loss(self, batch: Window, S: int) -> Tensor:
        """A scalar, for the window size S."""

    def prepare(self, data: Data, objective: Objective, seed_of: Callable[[int], int]) -> None:
        """Called before its first step. `seed_of` gives a seed for each batch's `key`."""
        self.data = data
        self.objective = objective
        self.seed_of = seed_of

    def batch_number(self, turn: int) -> int:
        """The batch to learn from at this turn. Equal numbers give equal batches."""
        return turn

    def batch(self, batches: Batches, S: int) -> Window:
        return batches.measured()

    def answer(self, cases: Cases, invert: Invert) -> tuple[Tensor, Tensor]:
        """Samples (members, cases, channels, *grid) for validation, and their truth."""
        return invert("ode", 1), cases.start

    def inherited(self) -> tuple[str, nn.Module] | None:
        """An earlier curriculum, and a module that goes on training at no more than its rate."""
        return None

    def unclipped(self) -> list[nn.Module]:
        """The modules whose gradients must not be clipped."""
        return []

    def conclude(self, cost: float, validate: Callable[[], float]) -> None:  # noqa: B027
        """Called on the best weights, with their validation cost and a way to measure it anew."""
