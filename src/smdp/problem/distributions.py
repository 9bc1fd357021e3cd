"""What smdp needs of any `torch.distributions` object, from its `sample` and `log_prob` alone."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints
from torch.distributions.utils import broadcast_all

_DRAWN_VALUES = 2**20  # at a time, and in all unless that leaves fewer than the fewest draws
_FEWEST_DRAWS = 31
_MOST_DRAWS = 1023
_GROWTH = 1.5  # of the intervals over which a tail is summed
_REACH = 10**7
_FINEST = 1e-4  # the first interval of a density, over the distance to the farthest draw


class CensoredNormal(Distribution):
    """A Gaussian reading with a detection limit: max(limit, loc + scale ε).

    A reading at or below `limit` says only that it was not above it.

    Example:
        >>> import smdp, torch
        >>> def detector(predicted, sigma):
        ...     return smdp.CensoredNormal(predicted, sigma, limit=0.1)
        >>> detector(torch.tensor(0.1), 0.02).log_prob(torch.tensor(0.1)).exp()
        tensor(0.5000)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    support = constraints.real

    def __init__(self, loc: Tensor | float, scale: Tensor | float, limit: Tensor | float) -> None:
        self.loc, self.scale, self.limit = broadcast_all(loc, scale, limit)
        super().__init__(self.loc.shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return Normal(self.loc, self.scale).sample(sample_shape).maximum(self.limit)

    def log_prob(self, value: Tensor) -> Tensor:
        z = (self.limit - self.loc) / self.scale
        # log Φ(z). Far below 0 it is that of φ(z) / |z| (1 − 1/z²), where Φ itself underflows.
        far = z.clamp(max=-10)
        far = (-1 / far**2).log1p() - far**2 / 2 - (-far * math.sqrt(2 * math.pi)).log()
        below = ((-z.clamp(min=-10) / math.sqrt(2)).erfc() / 2).log().where(z > -10, far)
        return Normal(self.loc, self.scale).log_prob(value).where(value > self.limit, below)


@contextmanager
def unvalidated() -> Iterator[None]:
    """torch would raise for one bad parameter among many. `in_domain` tells which they are."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def in_domain(distribution: Distribution, like: Tensor) -> Tensor:
    """True, shaped like `like`, where its parameters are valid, and those of its parts."""
    valid = torch.ones_like(like, dtype=torch.bool)
    try:
        required = distribution.arg_constraints
    except NotImplementedError:
        required = {}
    for name, value in vars(distribution).items():
        if isinstance(value, Distribution):
            valid = valid & in_domain(value, like)
        elif name in required and not constraints.is_dependent(required[name]):
            met = required[name].check(torch.as_tensor(value))
            # A mixture has a further axis for its components.
            valid = valid & (met.flatten(like.ndim).all(-1) if met.ndim > like.ndim else met)
    return valid


def support_of(distribution: Distribution) -> Any:
    """The real numbers, if it states none."""
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    return getattr(support, "base_constraint", support) or constraints.real


def log_density(distribution: Distribution, values: Tensor) -> Tensor:
    """`log_prob`, and −∞ where the values cannot occur."""
    logs = distribution.log_prob(values)
    possible = ~logs.isnan()
    if not hasattr(distribution, "mixture_distribution"):  # Its bounds have a further axis.
        possible &= support_of(distribution).check(values)
    return logs.where(possible, -torch.inf)


def normal_scores(distribution: Distribution, y: Tensor) -> Tensor:
    """Φ⁻¹(u) of the values y on the CPU, where u is uniform if they come from the distribution.

    u is y's rank among K draws, plus a uniform number, over K + 1. Ties get a random rank, so that
    holds for counts and for censored readings too (Dunn and Smyth, 1996), and it needs no CDF.
    Beyond all draws, the tail's probability T takes the uniform number's place, as
    1 − (1 − T)ᴷ⁺¹, which is uniform there. So a far outlier gets u = T.
    """
    from scipy.special import ndtri_exp

    at_a_time = max(1, _DRAWN_VALUES // y.numel())
    count = min(_MOST_DRAWS, max(_FEWEST_DRAWS, at_a_time))
    below, above, farthest = torch.zeros(3, *y.shape, dtype=torch.float64)
    for done in range(0, count, at_a_time):
        distances = distribution.sample((min(at_a_time, count - done),)) - y
        below += (distances < 0).sum(0)
        above += (distances > 0).sum(0)
        farthest = farthest.maximum(distances.abs().amax(0))
    share = torch.rand_like(below).clamp(1e-12, 1 - 1e-12)
    u = (below + share * (count + 1 - below - above)) / (count + 1)
    side = (below == count).double() - (above == count).double()
    if not side.any():
        return torch.special.ndtri(u).to(y)
    tail = _log_tail(distribution, y, side, farthest, share).clamp(max=0)
    uniform = -((count + 1) * (-tail.exp()).log1p()).expm1()
    log_u = (uniform / (count + 1)).log().where(tail > -30, tail)
    beyond = -side * torch.from_numpy(ndtri_exp(log_u.numpy()))
    return torch.special.ndtri(u).where(side == 0, beyond).to(y)


def _log_tail(
    distribution: Distribution, y: Tensor, side: Tensor, farthest: Tensor, share: Tensor
) -> Tensor:
    """log P(beyond y on this side), by the midpoint rule. Of a mass at y, `share` counts."""
    discrete = support_of(distribution).is_discrete
    unit = side if discrete else side * _FINEST * farthest
    # Beyond a detection limit, log_prob is flat: it is the mass at the limit, and no density.
    flat = log_density(distribution, y + (unit * _REACH).to(y))
    total = torch.full_like(share, -torch.inf)
    near = 0
    while near < _REACH:
        far = max(near + 1, int(_GROWTH * near))
        middle = (near + far + 1) // 2 if discrete else (near + far) / 2
        logs = log_density(distribution, y + (unit * middle).to(y))
        logs = logs.masked_fill(logs == flat, -torch.inf)
        total = total.logaddexp(logs + (unit.abs() * (far - near)).log())
        near = far
    # A reading at the very end of the range has a mass too.
    has_mass = (total == -torch.inf) | discrete
    return total.logaddexp(log_density(distribution, y) + share.log()).where(has_mass, total)
