"""Parameters that are inferred together with the initial state."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

SIGMA = "sigma"  # the name of the unknown noise level
_KNOTS, _REACH = 65, 4.0  # evenly spaced normal scores from −4 to 4


class Unknowns(nn.Module):
    """Maps parameters θ to their normal scores Φ⁻¹(P(θ)), where P is their training distribution.

    Whatever the prior, the scores are standard normal, and any score maps back into the range of
    the training data. This is the Gaussian anamorphosis of data assimilation.

    Args:
        integers: those of the names whose values are whole numbers.

    Attributes:
        quantiles: (parameters, knots), the values that have the evenly spaced scores.
    """

    quantiles: Tensor

    def __init__(self, names: Sequence[str], integers: Sequence[str] = ()) -> None:
        super().__init__()
        self.names = [name for name in names if name != SIGMA]
        self.integers = [name for name in self.names if name in integers]
        self.register_buffer("quantiles", torch.zeros(len(self.names), _KNOTS))

    def fit(self, values: Tensor) -> None:
        """From the training cases' values (cases, parameters)."""
        levels = torch.special.ndtr(torch.linspace(-_REACH, _REACH, _KNOTS, dtype=torch.float64))
        if self.names:
            self.quantiles.copy_(values.cpu().double().quantile(levels, dim=0).T)

    def scores(self, parameters: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """(rows, parameters), from a value (rows,) for each name. `like` has as many rows."""
        if not self.names:
            return like.new_zeros(len(like), 0)
        values = torch.stack([parameters[name] for name in self.names]).contiguous()
        # Where several knots have a value, as for a discrete parameter, it gets the middle one.
        first, last = (torch.searchsorted(self.quantiles, values, right=r) for r in (False, True))
        below = (last - 1).clamp(0, _KNOTS - 2)
        low, high = self.quantiles.gather(1, below), self.quantiles.gather(1, below + 1)
        between = below + ((values - low) / (high - low)).nan_to_num(0).clamp(0, 1)
        knots = torch.where(last > first, (first + last - 1) / 2, between)
        return (knots.T * (2 / (_KNOTS - 1)) - 1) * _REACH

    def values(self, scores: Tensor) -> dict[str, Tensor]:
        """The inverse of `scores`. It is differentiable."""
        if not self.names:
            return {}
        knots = (scores.T.nan_to_num(0).clamp(-_REACH, _REACH) / _REACH + 1) * ((_KNOTS - 1) / 2)
        below = knots.detach().floor().long().clamp(max=_KNOTS - 2)
        low, high = self.quantiles.gather(1, below), self.quantiles.gather(1, below + 1)
        values = dict(zip(self.names, torch.lerp(low, high, knots - below), strict=True))
        for name in self.integers:  # The gradient is that of the value before rounding.
            values[name] = values[name].round() + (values[name] - values[name].detach())
        return values
