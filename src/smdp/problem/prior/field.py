"""The prior of fields, and of any state that varies in more than a few directions."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Generator, Tensor

from smdp.problem.prior.components import Components, best_components
from smdp.problem.prior.marginals import Marginals
from smdp.problem.prior.skewed import pooled_marginals, skewed_channels
from smdp.problem.prior.spectrum import Spectrum
from smdp.problem.prior.stored import Stored
from smdp.problem.prior.subspace import channel_units

_LONGEST_LEARNED_AXIS = 256
_MOST_COUPLED_CHANNELS = 8
_SIGNIFICANT = 12  # times the share of the variance that a number explains by chance
_COLLINEAR = 1e-4  # the share of a covariate's variance that the chosen ones leave
_FLATNESS = 1.1  # times a Gaussian's


class Field(Stored):
    """x = g(mean + v · slopes + unit · L u), where L Lᵀ is a `Spectrum` with `Components`.

    v are the covariates of the few-number block, so that the field may depend on a parameter.
    g is nothing for most channels, and maps normal scores to a skewed or bounded one.

    Attributes:
        mean: (channels, *grid).
        unit: (channels, 1, ...).
        drivers, slopes: the indices of the v that matter, and their effects (drivers, values).
        transformed: the indices of the channels that have normal scores.
    """

    mean: Tensor
    unit: Tensor
    drivers: Tensor
    slopes: Tensor
    transformed: Tensor

    def __init__(self, grid: Sequence[int], periodic: Sequence[bool]) -> None:
        super().__init__()
        self.components = Components()
        self.spectrum = Spectrum(grid, periodic)
        self.marginals = Marginals()

    @classmethod
    def fit(
        cls, x: Tensor, v: Tensor, periodic: Sequence[bool], held: int, normal: int, rng: Generator
    ) -> tuple[Self, bool]:
        """From fields (cases, channels, *grid) and their v (cases, covariates).

        The first `held` cases choose the covariance, and tell whether the result fits. The first
        `normal` channels get no normal scores.
        """
        field = cls(x.shape[2:], periodic)
        skewed = _skewed_given(x, v, rng) if held else torch.zeros(0, dtype=torch.long)
        field.transformed = skewed[skewed >= normal]
        if len(field.transformed):
            field.marginals = pooled_marginals(x[:, field.transformed], rng)
        z = field._mapped(field.marginals.encode, x)
        field.mean = z.mean(0)
        field.unit = channel_units(z)
        anomalies = (z - field.mean) / field.unit
        field.drivers, field.slopes = _regression(anomalies.flatten(1), v)
        shifts = (v[:, field.drivers] @ field.slopes).view_as(z)
        field.mean = field.mean - field.unit * shifts.mean(0)
        anomalies = anomalies - (shifts - shifts.mean(0))

        basis: tuple[list[int], bool] = ([], False)
        shrinkage = (0, 1.0)
        fits = False
        if held:
            tested = anomalies[:held]
            rest = anomalies[held:]
            field.spectrum, basis = _best_spectrum(rest, tested, periodic)
            modes = field.spectrum.encode(rest)
            shrinkage = best_components(modes, field.spectrum.encode(tested))
            field.components = Components.fit(modes, *shrinkage)
            axes = [dim for dim in range(2, x.ndim) if x.shape[dim] > 1]
            increments = (anomalies.diff(dim=dim) for dim in axes)
            fits = field._looks_normal(tested) and not any(map(_is_intermittent, increments))
        field.spectrum = Spectrum.fit(anomalies, periodic, *basis)
        field.components = Components.fit(field.spectrum.encode(anomalies), *shrinkage)
        return field, fits

    @property
    def size(self) -> int:
        return self.components.size if len(self.mean) else 0

    def decode(self, u: Tensor, v: Tensor) -> Tensor:
        anomalies = self.spectrum.decode(self.components.decode(u), len(self.mean))
        anomalies = anomalies + (v[:, self.drivers] @ self.slopes).view_as(anomalies)
        return self._mapped(self.marginals.decode, self.mean + self.unit * anomalies)

    def encode(self, x: Tensor, v: Tensor) -> Tensor:
        anomalies = (self._mapped(self.marginals.encode, x) - self.mean) / self.unit
        anomalies = anomalies - (v[:, self.drivers] @ self.slopes).view_as(anomalies)
        return self.components.encode(self.spectrum.encode(anomalies))

    def _mapped(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """x with the transformed channels passed through a function of (values, channels)."""
        if not len(self.transformed):
            return x
        chosen = x[:, self.transformed].movedim(1, -1)
        mapped = function(chosen.flatten(0, -2)).reshape(chosen.shape)
        return x.index_copy(1, self.transformed, mapped.movedim(-1, 1))

    def _looks_normal(self, anomalies: Tensor) -> bool:
        """Whether whitening leaves these held-out cases with a Gaussian's variance and flatness.

        Fronts, puffs and filaments have Gaussian modes too. They show in space, where the whitened
        field is nearly nothing in most places and huge in a few.
        """
        u = self.components.encode(self.spectrum.encode(anomalies))
        if not u.numel():
            return True
        white = self.spectrum.synthesised(self.components.as_modes(u), len(self.mean))
        return bool(u.square().mean() <= 2) and not _is_intermittent(white)


def _is_intermittent(x: Tensor) -> bool:
    """Whether the cells of x (cases, ...), whose mean is 0, clearly have heavy tails."""
    squares = x.flatten(1).square()
    variances = squares.mean(0)
    varies = variances > 1e-6 * variances.max()
    squares = squares[:, varies] / variances[varies]
    flatness = squares.square().mean()
    # Each case's influence on the flatness gives its standard error.
    error = (squares.square() - 2 * flatness * squares).mean(1).std() / math.sqrt(len(x))
    gaussian = 3 * len(x) / (len(x) + 2)
    return bool(flatness - 2 * error > _FLATNESS * gaussian)


def _best_spectrum(
    x: Tensor, held_out: Tensor, periodic: Sequence[bool]
) -> tuple[Spectrum, tuple[list[int], bool]]:
    """The likeliest spectrum, with its learned axes and whether its channels are coupled."""

    def tried(learned: list[int], coupled: bool) -> tuple[float, Spectrum, tuple[list[int], bool]]:
        spectrum = Spectrum.fit(x, periodic, learned, coupled)
        return spectrum.log_likelihood(held_out), spectrum, (learned, coupled)

    short = [axis for axis, cells in enumerate(x.shape[2:]) if cells <= _LONGEST_LEARNED_AXIS]
    walled = [axis for axis in short if not periodic[axis]]
    choices = dict.fromkeys([(), tuple(walled), tuple(short)])
    best = max((tried(list(axes), False) for axes in choices), key=lambda found: found[0])
    if 1 < x.shape[1] <= _MOST_COUPLED_CHANNELS:
        best = max(best, tried(best[2][0], True), key=lambda found: found[0])
    return best[1:]


def _skewed_given(x: Tensor, v: Tensor, rng: Generator) -> Tensor:
    """The skewed channels, without those that only a linear dependence on v makes look so."""
    skewed = skewed_channels(x, rng)
    if not len(skewed):
        return skewed
    x = x[:, skewed]
    unit = channel_units(x)
    drivers, slopes = _regression(((x - x.mean(0)) / unit).flatten(1), v)
    if not len(drivers):
        return skewed
    return skewed[skewed_channels(x - unit * (v[:, drivers] @ slopes).view_as(x), rng)]


def _regression(anomalies: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """The columns of v that explain more of the anomalies than chance does, and their slopes.

    Forward selection: the best column goes first, and the others are judged by what it leaves.
    """
    v = v - v.mean(0)
    lengths = v.norm(dim=0).clamp(min=torch.finfo(v.dtype).tiny)
    v = v / lengths
    chosen = []
    others = v
    left = anomalies
    for _ in range(v.shape[1]):
        squares = others.square().sum(0)
        explained = (others.T @ left).square().sum(1) / squares
        explained = explained.where(squares > _COLLINEAR, 0)
        best = int(explained.argmax())
        if explained[best] <= _SIGNIFICANT * left.square().mean(0).sum():
            break
        chosen.append(best)
        direction = others[:, best, None] / squares[best].sqrt()
        others = others - direction @ (direction.T @ others)
        left = left - direction @ (direction.T @ left)
    drivers = torch.tensor(chosen, dtype=torch.long)
    return drivers, torch.linalg.pinv(v[:, drivers]) @ anomalies / lengths[drivers, None]
