"""What an inversion returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch import Tensor

from smdp.labels import Labels, to_xarray
from smdp.problem.ensemble import Ensemble

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True)
class Inversion:
    """Start states, in the user's units.

    Attributes:
        samples: (samples, cases, channels, *grid).
        diverged: (samples, cases), true for a sample that is not finite or is far outside the
            training range. Such samples stay in `mean` and `std`, so that they cannot hide.
        trajectory: (samples, cases, time, channels, *grid) from the end state back to the start,
            where it was asked for.
        times: the times (time,) of `trajectory`.
        labels: the names, units and coordinates for `to_xarray`.

    Example:
        >>> import smdp, torch
        >>> result = smdp.load("pretrained:toy").invert(torch.zeros(1, 1), "sde", 100, seed=0)
        >>> bool(result.mean.abs() < 0.3 and result.samples.abs().median() > 0.9)
        True

    As there, the mean of samples from two modes is not itself a likely state.
    """

    samples: Tensor
    diverged: Tensor
    trajectory: Tensor | None = None
    times: Tensor | None = None
    labels: Labels | None = field(default=None, repr=False)

    @property
    def mean(self) -> Tensor:
        return self.samples.mean(0)

    @property
    def std(self) -> Tensor:
        """The unbiased standard deviation of the samples; zero where there is only one."""
        return Ensemble(self.samples).spread

    def to_xarray(self) -> "Dataset":
        """The result on the input's coordinates and in its units, or on the training data's.

        Each variable gives NAME (the mean), NAME_std, NAME_samples and, where it was asked for,
        NAME_trajectory. The tensors, in contrast, keep the training data's order and units.
        """
        names = ("samples", "mean", "std", "diverged", "trajectory", "times")
        arrays = {n: x.cpu().numpy() for n in names if (x := getattr(self, n)) is not None}
        return to_xarray(self.labels, arrays)
