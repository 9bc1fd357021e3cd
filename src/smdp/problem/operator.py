"""Observation operators: what an instrument reads of a trajectory, y = H x + σ ε."""

import copy
import inspect
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from smdp.labels.domain import Domain
from smdp.problem.declared_noise import NoiseFunction, likelihood_of
from smdp.problem.layout import Layout
from smdp.problem.likelihood import Likelihood
from smdp.problem.ranges import draw, options, plain
from smdp.support.console import listed
from smdp.support.errors import SmdpError, require_number, warn
from smdp.support.inputs import as_tensor, check_batch
from smdp.support.specs import LIVE, Spec

SLACK = 0.25  # by which a noise or a parameter may leave its training range
_LATER_SPANS, _LATER_FRAMES = 20, 100  # A reading beyond both has its time in another unit.


class Measurement(NamedTuple):
    """The readings of a batch of cases, laid out as their operator makes them.

    Attributes:
        values: y (cases, ...), with NaN where nothing was measured.
        sigma: the size of the noise, (cases, groups); see `ObservationOperator.grouped`.
        places: (cases, ...), where and when each value was read, if that differs between cases.
    """

    values: Tensor
    sigma: Tensor
    places: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Measurement":
        places = None if self.places is None else function(self.places)
        return Measurement(function(self.values), function(self.sigma), places)


class ObservationOperator(ABC):
    """H. A subclass writes `__call__`, and `smdp.fit(observation=)` takes it as it is.

    The other methods suit readings that form one array of a fixed shape, with one noise a case.

    Args:
        sigma: the noise, as a number, or as a range from which each training case draws.
        likelihood: any other noise than Gaussian, as for an `Observation`.

    Attributes:
        frames: those that H reads, counted from the initial state, in rising order.
        layout: that of the model's states. `settle` sets both.

    Example:
        >>> import smdp, torch
        >>> class Total(smdp.ObservationOperator):
        ...     def __call__(self, states, places):
        ...         return states[:, -1].sum(1, keepdim=True)
        >>> Total(sigma=0.1)(torch.ones(1, 1, 3), None)
        tensor([[3.]])

    The errors are independent. Correlated or biased ones make the samples overconfident.
    """

    frames: list[int]
    layout: Layout
    likelihood = Likelihood()
    whole = False  # whether it is the paper's case: all of the end state, without noise
    runs_on_host = False  # whether it takes states on the CPU, wherever the model is
    scattered = True  # whether some places are known much better than others
    has_nets = True  # Without any, it does not matter how unlike training a measurement is.
    reads_cells = False  # whether its values are states (cases, frames, channels, *grid) with gaps

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Notes the arguments, with which a model file can make the same object again."""
        self = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        vars(self)["_made_by"] = dict(zip(names, args, strict=False)) | kwargs
        return self

    def __init__(self, sigma: Any = 0.0, likelihood: NoiseFunction | str | None = None) -> None:
        self._set_sigma(sigma)
        if likelihood is not None:
            self.likelihood = likelihood_of(likelihood)

    @abstractmethod
    def __call__(self, states: Tensor, places: Tensor | None) -> Tensor:
        """H x (cases, ...), for states (cases, frames, channels, *grid). It is differentiable."""

    def settle(self, layout: Layout) -> Self:
        """A copy for the states of one model."""
        settled = copy.copy(self)
        settled.layout, settled.frames = layout, getattr(self, "frames", [layout.span])
        return settled

    def spec(self) -> Spec:
        """What a model file stores. One that is marked as live has to be handed over again."""
        name = f"{type(self).__module__}.{type(self).__qualname__}"
        spec: Spec = {"_target_": name} | ({LIVE: True} if "<" in name else {})
        for key, value in vars(self)["_made_by"].items():
            if value is None and key in ("likelihood", "correlation_time"):
                continue  # So the spec equals that which an earlier release has stored.
            try:
                spec |= {} if key == "_target_" else {key: json.loads(json.dumps(plain(value)))}
            except (TypeError, ValueError):
                spec |= {LIVE: True} | ({key: True} if key == "likelihood" else {})
        return spec

    def in_words(self, channels: Sequence[str]) -> str:
        """How a model shows it. `channels` are the names of the state's."""
        spec = self.spec() | {"likelihood": self.likelihood.in_words() or None}
        settings = [f"{k}={v}" for k, v in spec.items() if k[0] != "_" and v is not None]
        return f"{type(self).__name__}({listed(settings)})"

    def with_sigma(self, sigma: Any) -> Self:
        """The same operator with another noise."""
        changed = copy.copy(self)
        changed._set_sigma(sigma)
        return changed

    def example(self, states: Tensor) -> Measurement:
        """For the layout of a measurement. The states may lie outside the likelihood's domain."""
        gaussian = copy.copy(self)
        gaussian.likelihood = Likelihood()
        return gaussian.measure(states, np.random.default_rng(0))

    def reaching(self, measurement: Measurement) -> Self:
        """The operator for this measurement: with more `frames`, if it goes on after the end."""
        return self

    def until_end(self, measurement: Measurement) -> Measurement:
        """Without the readings after the end. It is called on the model's own operator."""
        return measurement

    def predict(self, states: Tensor, places: Tensor | None) -> Tensor:
        """H x, for states that may be NaN on land, which counts as zero.

        A state that is NaN throughout reads NaN. `Problem.predict` knows the land, and so it also
        tells a run that has failed in some cells only.
        """
        gaps = states.isnan()
        failed = gaps.flatten(2).all(2).view(*gaps.shape[:2], *[1] * (gaps.ndim - 2))
        return self(states.masked_fill(gaps & ~failed, 0), places)

    def measure(self, states: Tensor, rng: np.random.Generator) -> Measurement:
        """Draw an instrument for each case, and read these states with it, noise included."""
        sigma = draw(self.sigma, len(states), rng, whole=False).view(-1, 1).to(states)
        return self.with_noise(Measurement(self.predict(states, None), sigma), rng)

    def as_in_training(self, measurement: Measurement, rng: torch.Generator) -> Measurement:
        """The part of a measurement that a net is to see, if it has far more than training had."""
        return measurement

    def with_noise(self, exact: Measurement, rng: np.random.Generator) -> Measurement:
        """A seed means the same noise on any device."""
        return exact._replace(values=self.likelihood.sample(self, exact, rng))

    def read(self, y: Tensor, sigma: Any, like: Tensor) -> Measurement:
        """A user's measurement, checked, with the type and the device of `like`."""
        y = y.detach().to(like)
        check_batch(y, self._shape(like), "measurement", gaps=True)
        noise = as_tensor(self.usual_sigma() if sigma is None else sigma, "sigma").flatten().cpu()
        if len(noise) not in (1, len(y)) or not (noise.isfinite() & (noise >= 0)).all():
            raise SmdpError(f"sigma must be one number from 0, or one for each case, not {sigma}.")
        self.compare_sigma(noise, *self.sigma_bounds.aminmax())
        return Measurement(y, noise.to(like).view(-1, 1).expand(len(y), 1))

    def read_table(self, source: Any, sigma: Any, like: Tensor) -> Measurement:
        """The same from a DataFrame or a text file."""
        raise SmdpError(
            f"This model takes an array (cases, *{self._shape(like)}), and not a table."
        )

    def write(self, measurement: Measurement) -> Any:
        """The measurement in the form that a user passes to `invert`."""
        return measurement.values

    def stated(self, sigma: Tensor) -> Tensor | None:
        """A measurement's noise in the form that `read` takes."""
        return sigma

    def grouped(self, values: Tensor) -> Tensor:
        """Readings as (cases, groups, readings). Those of one group have the same noise."""
        return values.reshape(len(values), 1, -1)

    def spread_over(self, by_group: Tensor, values: Tensor) -> Tensor:
        """A number for each group (cases, groups), shaped to broadcast against the values."""
        return by_group.view(*by_group.shape, *[1] * (values.ndim - 2))

    def noise(self, measurement: Measurement) -> Tensor:
        """σ, shaped to broadcast against the values."""
        return self.spread_over(measurement.sigma, measurement.values)

    def unit(self, measurement: Measurement, std: Tensor) -> Tensor:
        """The usual size of each group's readings, given the std (channels,) of the states."""
        return torch.ones_like(measurement.sigma)

    def frame_of(self, measurement: Measurement) -> Tensor:
        """Each reading's index into `frames`, shaped to broadcast against the values."""
        values = measurement.values
        frames = torch.arange(len(self.frames), device=values.device)
        return frames.view(1, -1, *[1] * (values.ndim - 2))

    def series(self, measurement: Measurement, case: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of a case's readings, flattened: a number for its station, and its frame."""
        shape = measurement.values.shape[1:]
        frames = self.frames if shape[0] == len(self.frames) else self.frames[-1:]
        stations = np.arange(math.prod(shape) // len(frames))
        return np.tile(stations, len(frames)), np.repeat(frames, len(stations))

    def channel_of(self, measurement: Measurement) -> Tensor:
        """Each group's index among the measured channels, (cases, groups)."""
        return torch.zeros_like(measurement.sigma, dtype=torch.long)

    def name_of(self, measurement: Measurement, case: int, index: tuple[int, ...]) -> str:
        """How a message names the reading `measurement.values[case][index]`."""
        return f"reading {list(index)}"

    def table_domain(self) -> Domain | None:
        """The grid and the frames in which smdp locates a table's rows for `read_table`, if any."""
        return None

    def measured_channels(self) -> list[int] | None:
        """The state's channels to which `channel_of` counts, if the readings belong to any."""
        return vars(self).get("channels")

    @property
    def sigma_bounds(self) -> Tensor:
        """The least and the most noise in training, (2, measured channels)."""
        return torch.stack(torch.tensor(options("sigma", self.sigma)).double().aminmax())[:, None]

    @property
    def noisy(self) -> bool:
        """Whether every reading has noise, at least in some training cases."""
        return not self.likelihood.gaussian or bool(self.sigma_bounds[1].all())

    def require_room(self, land: Tensor | None) -> None:  # noqa: B027
        """Raise unless every case can get the readings that it asks for."""

    def highest_sigma(self, measurement: Measurement) -> Tensor:
        """The most noise that each group's channel had in training, (cases, groups)."""
        sigma = measurement.sigma
        return self.sigma_bounds[1].to(sigma)[self.channel_of(measurement)]

    def usual_sigma(self) -> Tensor:
        """The noise of each measured channel, for a measurement that states none."""
        low, high = self.sigma_bounds
        if not torch.equal(low, high):
            raise SmdpError(
                f"This model serves a noise from {low.min():g} to {high.max():g}. Say which the "
                "data has, with sigma=."
            )
        return low

    def compare_sigma(self, sigma: Tensor, low: Tensor, high: Tensor) -> None:
        unlike = (sigma < (1 - SLACK) * low) | (sigma > (1 + SLACK) * high)
        if self.has_nets and unlike.any():
            warn("sigma is unlike the noise in training. The spread may be wrong.")

    def _set_sigma(self, sigma: Any) -> None:
        self.sigma = plain(sigma)
        for value in options("sigma", self.sigma):
            require_number("observation.sigma", value)

    def _shape(self, like: Tensor) -> tuple[int, ...]:
        """That of one case's readings."""
        states = like.new_ones(1, len(self.frames), *self.layout.state_shape)
        return tuple(self(states, None).shape[1:])

    def _with_frames(self, frames: Sequence[int]) -> Self:
        changed = copy.copy(self)
        changed.frames = list(frames)
        return changed

    @property
    def _most_later(self) -> int:
        """The frames by which a table's readings may lie after the end."""
        return max(_LATER_SPANS * self.layout.span, _LATER_FRAMES)
