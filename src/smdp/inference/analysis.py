"""From a measurement to a whole end state, which the reverse steps need."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from smdp.method.samplers import white_noise
from smdp.nets.scaled import ScaledNet, per_channel
from smdp.problem.kriging import Kriging
from smdp.problem.observation import Instrument, Measurement


class Known(NamedTuple):
    """All that is known of a batch of cases.

    Attributes:
        values, sigma: the `Measurement`.
        end: the end states, filled in.
        hints: for every net, at unit size: the earlier frames, and the noise and the density of
            the measurement where they vary.
        marks: 1 where the end was measured, for each measured channel.
    """

    values: Tensor
    sigma: Tensor
    context: Tensor | None
    end: Tensor
    hints: Tensor | None = None
    marks: Tensor | None = None

    def take(self, rows: Tensor) -> "Known":
        return Known(*(None if x is None else x[rows] for x in self))  # type: ignore[arg-type]

    @property
    def extras(self) -> list[Tensor]:
        return [x for x in (self.hints, self.marks) if x is not None]


def hint_channels(instrument: Instrument) -> int:
    earlier = 2 * (len(instrument.frames) - 1) * len(instrument.channels)
    return earlier + sum(instrument.varies)


class Fill(nn.Module):
    """e = k + net(k, y − k), with k = m + krige(y − m). Values without noise stay as measured.

    m is the training data's mean. Kriging is the best linear guess from each channel alone, and
    the net supplies the rest, such as the channels that were not measured.

    Attributes:
        mean: m, normalised, (frames, channels, *grid).
        power: the spectrum of the error of that guess, (frames, channels, *modes).
        simulated_power: the same where the guess is an estimate that was run forward.
        points: the fewest and the most values that a training case had measured.
    """

    mean: Tensor
    power: Tensor
    simulated_power: Tensor
    points: Tensor
    measured: Tensor

    def __init__(self, net: ScaledNet, instrument: Instrument, kriging: Kriging) -> None:
        super().__init__()
        self.net, self.instrument, self.kriging = net, instrument, kriging
        lead = (len(instrument.frames), len(net.mean))
        self.register_buffer("mean", torch.zeros(*lead, *kriging.grid))
        self.register_buffer("power", torch.zeros(*lead, *kriging.modes))
        self.register_buffer("simulated_power", torch.zeros(lead[1], *kriging.modes))
        self.register_buffer("points", torch.zeros(2))
        self.register_buffer("measured", torch.tensor(instrument.channels), persistent=False)

    def forward(self, measurement: Measurement, context: Tensor | None) -> Known:
        (values, sigma), net = measurement, self.net
        y, noise = self._normalized(values), sigma / net.std
        kriged = self.mean + self.kriging(y - self.mean, self.power, noise[:, None])
        marks = (~y.isnan()).index_select(2, self.measured).to(y.dtype)
        hints = self._hints(kriged.index_select(2, self.measured), marks, noise)
        guess, end = net.denormalize(kriged[:, -1]), values[:, -1]
        misfit = net.relative(end - guess).nan_to_num(0).index_select(1, self.measured)
        known = Known(values, sigma, context, guess, hints, marks[:, -1])
        filled = guess + net([guess], guess.new_zeros(len(y)), context, [misfit, *known.extras])
        exact = ~end.isnan() & _over_grid(sigma == 0, end)
        return known._replace(end=torch.where(exact, end, filled))

    def refit(self, guess: Tensor, known: Known) -> Tensor:
        """e = g + krige(y − g), for a guess g at the end states that a simulation has made."""
        std = per_channel(self.net.std, guess)
        misfit = (known.values[:, -1] - guess) / std
        change = self.kriging(misfit, self.simulated_power, known.sigma / self.net.std)
        return guess + change * std.nan_to_num(posinf=0)

    def doubt(self, known: Known, generator: torch.Generator) -> Tensor:
        """A draw of the kriging's error at the end: small near the points, and large in between."""
        seen = ~known.values[:, -1].isnan()
        white = white_noise(
            known.end.new_empty(2, *seen.shape[:2], *self.kriging.padded), generator
        )
        error = self.kriging.error(seen, self.power[-1], known.sigma / self.net.std, white)
        measured = _over_grid(seen.flatten(2).any(2), error)
        return error * measured * per_channel(self.net.std.nan_to_num(posinf=0), error)

    def interpolate(self, states: Tensor) -> Tensor:
        """States with their gaps closed by kriging alone."""
        y = self.net.normalize(states) - self.mean[-1]
        kriged = self.mean[-1] + self.kriging(y, self.power[-1], y.new_zeros(()))
        return torch.where(states.isnan(), self.net.denormalize(kriged), states)

    @torch.no_grad()
    def fit_prior(self, batches: Iterable[Tensor]) -> None:
        """Take the mean and the spectrum from states (cases, frames, channels, *grid)."""
        x = torch.cat([self._normalized(states) for states in batches])
        self.mean.copy_(x.nanmean(0).nan_to_num(0))
        self.power.copy_(self.mean_power(x - self.mean))

    def mean_power(self, errors: Tensor) -> Tensor:
        parts = [self.kriging.power(part).sum(0) for part in errors.split(16)]
        return torch.stack(parts).sum(0) / len(errors)

    def _normalized(self, values: Tensor) -> Tensor:
        return self.net.normalize(values.flatten(0, 1)).view_as(values)

    def _hints(self, kriged: Tensor, marks: Tensor, noise: Tensor) -> Tensor | None:
        hints = [x[:, :-1].flatten(1, 2) for x in (kriged, marks)]
        levels = (
            torch.asinh(8 * noise.index_select(1, self.measured).mean(1)),
            (marks.flatten(1).mean(1) + 1e-6).log() / 2 + 1,
        )
        for level, varies in zip(levels, self.instrument.varies, strict=True):
            hints += [_over_grid(level[:, None], marks[:, -1, :1])] * varies
        return torch.cat(hints, 1) if hint_channels(self.instrument) else None


def _over_grid(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(*values.shape, *[1] * (like.ndim - 2)).expand_as(like)
