"""What an inversion returns."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from smdp.labels import Labels, to_xarray
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem

if TYPE_CHECKING:
    from xarray import Dataset

SUSPECT = 0.01  # The p-value below which a case is suspect.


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
        labels: the names, units and coordinates for `to_xarray`, `summary` and `plot`.
        parameters: the samples of each unknown parameter, (samples, cases). Those of "sigma" are
            (samples, cases, measured channels).
        misfit: (samples, cases), the root mean square of (y − H F(x)) / σ.
        residuals: y − H F(x) of each case's best sample, laid out like `measurement`.
        p_value: (cases,), how unusual each case is among the model's validation cases.
        measurement: y (cases, ...), with NaN where nothing was measured.
        sigma: its noise, shaped to broadcast against it.
        places: for stations, the channel, the frame and the cell of each reading, which may be
            fractions: (cases, readings, 2 + axes).
        measured_channels: the channels to which the last axis of `parameters["sigma"]` belongs.
        frame_times: (span + 1,), from the initial state to the end state.
        solid: (cases, *grid), true inside obstacles.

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
    parameters: dict[str, Tensor] = field(default_factory=dict)
    misfit: Tensor | None = None
    residuals: Tensor | None = None
    p_value: Tensor | None = None
    measurement: Tensor | None = None
    sigma: Tensor | None = None
    places: Tensor | None = None
    measured_channels: list[int] | None = None
    frame_times: Tensor | None = None
    solid: Tensor | None = None

    def with_problem(self, problem: Problem) -> Self:
        """With what was measured. The problem itself is not kept, as a solver may not pickle."""
        operator, measurement, dynamics = problem.operator, problem.measurement, problem.dynamics
        y, sigma = operator.write(measurement), operator.noise(measurement)
        y = y if isinstance(y, Tensor) else measurement.values
        layout = dynamics.layout
        tensors = {
            "measurement": y,
            "sigma": sigma[:, 0] if sigma.ndim > y.ndim else sigma,
            "places": measurement.places,
            "frame_times": layout.start_time + layout.dt * torch.arange(layout.span + 1.0),
            "solid": None if dynamics.context is None else dynamics.physics.solid(),
        }
        kept: dict[str, Any] = {
            name: x.to(self.samples.device) for name, x in tensors.items() if x is not None
        }
        channels = getattr(operator, "settled", {}).get("channels")
        return replace(self, measured_channels=channels, **kept)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result that an earlier release pickled has no parameters."""
        vars(self).update({"parameters": {}} | state)

    @property
    def suspect(self) -> Tensor | None:
        """(cases,), true where `p_value` is below 0.01."""
        return None if self.p_value is None else self.p_value < SUSPECT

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
