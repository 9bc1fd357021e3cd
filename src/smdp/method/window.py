"""What training looks at: consecutive states of a trajectory, one reverse step apart."""

from typing import Any, NamedTuple

from torch import Tensor


class Window(NamedTuple):
    """A window of S states from each of a batch of cases.

    Attributes:
        states: (cases, S, channels, *grid), in the order of time. Gaps are NaN.
        times: (cases, S).
        frames: the frames from each state to the next, which all the cases share.
        context: (cases, channels, *grid), or None.
        measurement: the `Measurement` of the whole trajectories, if the model inverts those.
        begin: the states from which to go back, where they are not the window's last.
        key: equal for batches that hold the same.
    """

    states: Tensor
    times: Tensor
    frames: tuple[float, ...]
    context: Tensor | None
    measurement: Any = None
    begin: Tensor | None = None
    key: int = 0

    def to(self, like: Tensor) -> "Window":
        """This window with the type and the device of `like`."""
        context = None if self.context is None else self.context.to(like)
        seen = self.measurement and self.measurement.map(lambda x: x.to(like))
        return self._replace(
            states=self.states.to(like),
            times=self.times.to(like),
            context=context,
            measurement=seen,
        )
