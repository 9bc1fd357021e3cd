"""Normal scores: a rising map for each variable, under which it is standard normal."""

import math
from itertools import product
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from smdp.problem.prior.gaussians import Gaussians, fit_gaussians
from smdp.problem.prior.normal import normal_cdf, normal_log_density, normal_score
from smdp.problem.prior.stored import Stored

_KNOTS = 256
_REACH = 6.0  # deviations of a component, over which its knots spread
_QUANTILES = 200  # that stand in for the data
_MOST_COMPONENTS = 8
_MOST_LEVELS = 8  # of a discrete variable
_WIDE = 1.1  # the greatest value over the least, for a logarithm to be tried
_REPEATS = 4  # of each level, on average, that it takes to tell


class Link(NamedTuple):
    """x = g(origin + width · h(t)), where g is exp or nothing, and h is Φ or nothing.

    For a normal t, these are the normal, log-normal, uniform and log-uniform distributions.
    """

    logarithmic: Tensor
    bounded: Tensor
    origin: Tensor
    width: Tensor

    def forward(self, t: Tensor) -> Tensor:
        v = self.origin + self.width * normal_cdf(t).where(self.bounded, t)
        return v.clamp(max=80).exp().where(self.logarithmic, v)

    def inverse(self, x: Tensor) -> Tensor:
        v = x.clamp(min=torch.finfo(x.dtype).tiny).log().where(self.logarithmic, x)
        v = (v - self.origin) / self.width
        return normal_score(v).where(self.bounded, v)

    def log_slope(self, t: Tensor) -> Tensor:
        """log dx/dt."""
        slope = self.width.log() + normal_log_density(t).where(self.bounded, 0)
        return slope + self.forward(t).log().where(self.logarithmic, 0)


class Marginals(Stored):
    """x = link(t), where t follows a Gaussian mixture, for each column of x (rows, columns).

    The Bayesian information criterion chooses the link and the components. So the four common
    priors come out smooth, with their own tails and edges, which an empirical distribution would
    not. A variable with up to eight values that repeat takes only those, as often as the data does.
    More values than that are taken to sample a range.

    Attributes:
        scores, knots: (columns, knots), pairs of z and t between which the map is linear.
        logarithmic, bounded, origin, width: (columns,), the `Link`.
        discrete: (columns,).
    """

    scores: Tensor
    knots: Tensor
    logarithmic: Tensor
    bounded: Tensor
    origin: Tensor
    width: Tensor
    discrete: Tensor

    @classmethod
    def fit(cls, x: Tensor, rng: Generator, draws: int | None = None, normal: int = 0) -> Self:
        """From columns that vary.

        Args:
            draws: how many independent rows they are worth.
            normal: the first so many columns are taken to be normal.
        """
        levels = [column.unique(return_counts=True) for column in x.T]
        ordered = torch.stack([_without_ties(*level) for level in levels], dim=1)
        link, mixtures = _best_links(ordered, draws or len(x), normal, rng)
        marginals = cls()
        marginals.logarithmic, marginals.bounded, marginals.origin, marginals.width = link
        marginals.discrete = torch.zeros_like(link.bounded)
        tables = []
        for i, (values, counts) in enumerate(levels):
            if len(values) > min(_MOST_LEVELS, len(x) // _REPEATS):
                tables.append(_mixture_table(*(part[i] for part in mixtures)))
                continue
            tables.append(_discrete_table(values, counts))
            marginals.discrete[i] = True
            for part, plain in zip(link, (False, False, 0, 1), strict=True):
                part[i] = plain
        marginals.scores, marginals.knots = map(torch.stack, zip(*tables, strict=True))
        return marginals

    @property
    def link(self) -> Link:
        return Link(self.logarithmic, self.bounded, self.origin, self.width)

    def decode(self, z: Tensor) -> Tensor:
        return self.link.forward(_interpolated(z, self.scores, self.knots))

    def encode(self, x: Tensor, shares: Tensor | float = 0.5) -> Tensor:
        """A discrete value has a range of scores, and `shares` says where in it each one falls."""
        t = self.link.inverse(x)
        steps = self.knots[:, ::2]
        nearest = torch.searchsorted((steps[:, 1:] + steps[:, :-1]) / 2, t.T.contiguous())
        low, high = (normal_cdf(self.scores.gather(1, 2 * nearest + end)).T for end in (0, 1))
        within = normal_score(low + shares * (high - low))
        return within.where(self.discrete, _interpolated(t, self.knots, self.scores))

    def log_slope(self, z: Tensor) -> Tensor:
        """log dx/dz. A discrete value counts as a very narrow peak."""
        step = 1e-4
        below, t, above = (_interpolated(z + d, self.scores, self.knots) for d in (-step, 0, step))
        least = 1e-8 * (self.knots[:, -1] - self.knots[:, 0])
        return self.link.log_slope(t) + ((above - below) / (2 * step)).clamp(min=least).log()


def _without_ties(values: Tensor, counts: Tensor) -> Tensor:
    """The sorted data, with the repeats of a value spread out halfway to its neighbours."""
    edges = torch.cat([values[:1], (values[:-1] + values[1:]) / 2, values[-1:]])
    level = torch.arange(len(values)).repeat_interleave(counts)
    place = torch.arange(len(level)) - (counts.cumsum(0) - counts)[level]
    spread = torch.lerp(edges[level], edges[level + 1], (place.to(values) + 0.5) / counts[level])
    return spread.where(counts[level] > 1, values[level])


def _best_links(ordered: Tensor, draws: int, normal: int, rng: Generator) -> tuple[Link, Gaussians]:
    """For each sorted column, the best link and the mixture that goes with it."""
    x, weights = _quantiles(ordered)
    weights = draws * weights
    links = [_link(ordered, *kind) for kind in product((False, True), repeat=2)]
    link = Link._make(map(torch.cat, zip(*links, strict=True)))
    t = link.inverse(x.repeat(1, len(links)))
    sets = t.T[..., None]
    worth = weights.repeat(len(sets), 1)
    worth[:normal] /= draws  # The first link does nothing, and one draw allows one component.
    mixtures, score = fit_gaussians(sets, worth, _MOST_COMPONENTS, 100, rng)
    # The two bounds are fitted too, and pay the criterion's penalty.
    score = score - weights @ link.log_slope(t) - link.bounded * math.log(draws)
    score[:normal] = torch.inf
    columns = ordered.shape[1]
    best = score.view(len(links), columns).argmax(0) * columns + torch.arange(columns)
    return Link._make(part[best] for part in link), Gaussians._make(part[best] for part in mixtures)


def _link(ordered: Tensor, logarithmic: bool, bounded: bool) -> Link:
    positive = (ordered[0] > torch.finfo(torch.float32).tiny) & logarithmic
    # Over a narrow range the logarithm is straight, and float32 would round it to a few steps.
    positive &= ordered[-1] > _WIDE * ordered[0]
    v = ordered.log().where(positive, ordered)
    if not bounded:
        return Link(positive, torch.zeros_like(positive), v.mean(0), v.std(0))
    # The bounds of a uniform distribution lie one mean gap beyond its extreme draws.
    gap = (v[-1] - v[0]) / (len(v) - 1)
    return Link(positive, torch.ones_like(positive), v[0] - gap, gap * (len(v) + 1))


def _quantiles(ordered: Tensor) -> tuple[Tensor, Tensor]:
    """A few rows that stand for all, more densely in the tails, and their shares of the data."""
    count = len(ordered)
    reach = float(normal_score(ordered.new_tensor(1 - 0.5 / count)))
    levels = normal_cdf(torch.linspace(-reach, reach, _QUANTILES, dtype=ordered.dtype))
    inner = (count * levels).round().long()
    edges = torch.cat([inner, torch.tensor([0, count])]).unique()
    return ordered[(edges[:-1] + edges[1:]) // 2], edges.diff().to(ordered) / count


def _mixture_table(log_weights: Tensor, means: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
    """The scores and the knots, which are as dense about each component as it is narrow."""
    used = log_weights.isfinite()
    means = means[used, 0]
    deviations = roots[used, 0, 0]
    along = torch.linspace(-_REACH, _REACH, _KNOTS // len(means), dtype=means.dtype)
    knots = (means + deviations * along[:, None]).flatten().sort().values
    below = normal_cdf((knots[:, None] - means) / deviations) @ log_weights[used].exp()
    return normal_score(below).cummax(0).values, knots


def _discrete_table(values: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """A staircase, with two knots for each value. The last value fills the table."""
    levels = torch.cat([counts.new_zeros(1), counts.cumsum(0)]).to(values) / counts.sum()
    edges = normal_score(levels)
    steps = torch.arange(_KNOTS // 2).clamp(max=len(values) - 1)
    scores = torch.stack([edges[steps], edges[steps + 1]], dim=1)
    scores[len(values) :] = edges[-1]
    return scores.flatten(), values[steps].repeat_interleave(2)


def _interpolated(x: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
    """The line through the pairs (columns, knots), at x (rows, columns). It extends both ways."""
    x = x.T.contiguous()
    above = torch.searchsorted(sources, x.detach(), right=True).clamp(1, sources.shape[1] - 1)
    start = sources.gather(1, above - 1)
    length = sources.gather(1, above) - start
    share = (x - start) / length.where(length > 0, torch.inf)
    return torch.lerp(targets.gather(1, above - 1), targets.gather(1, above), share).T
