"""What training looks at: consecutive states of a trajectory, one reverse step apart."""

from typing import NamedTuple

from torch import Tensor


class Window(NamedTuple):
    """A window of S states from each of a batch of cases.

    Attributes:
        states: (cases, S, channels, *grid), in the order of time.
        times: (cases, S).
        frames: the frames from each state to the next, which all the cases share.
        context: (cases, channels, *grid), or None.
    """

    states: Tensor
    times: Tensor
    frames: tuple[float, ...]
    context: Tensor | None

    def to(self, like: Tensor) -> "Window":
        """This window with the type and the device of `like`."""
        context = None if self.context is None else self.context.to(like)
        return self._replace(
            states=self.states.to(like), times=self.times.to(like), context=context
        )
