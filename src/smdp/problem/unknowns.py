"""Parameters that are inferred together with the initial state."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

SIGMA = "sigma"  # the name of the unknown noise level
_KNOTS, _REACH = 65, 4.0  # evenly spaced normal scores from −4 to 4


class Unknowns(nn.Module):
    """Maps parameters θ to their normal scores Φ⁻¹(P(θ)), where P is their training distribution.

    Whatever the prior, the scores are standard normal, and any score maps back into the range of
    the training data. This is the Gaussian anamorphosis of data assimilation.

    A number has one score, and a field one for each cell, all by the distribution of its values.

    Args:
        integers: those of the names whose values are whole numbers.
        fields, grid: those of the names that are fields, and their shape.

    Attributes:
        quantiles: (parameters, knots), the values that have the evenly spaced scores.
        widths, size: how many scores each parameter has, and all together.
    """

    quantiles: Tensor

    def __init__(
        self,
        names: Sequence[str],
        integers: Sequence[str] = (),
        fields: Sequence[str] = (),
        grid: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.names = [name for name in names if name != SIGMA]
        self.integers = [name for name in self.names if name in integers]
        self.fields = [name for name in self.names if name in fields]
        self.grid = list(grid)
        self.widths = [math.prod(grid) if name in fields else 1 for name in self.names]
        self.size = sum(self.widths)
        self.register_buffer("quantiles", torch.zeros(len(self.names), _KNOTS))

    def fit(self, values: Tensor) -> None:
        """From the training cases' values (cases, size)."""
        levels = torch.special.ndtr(torch.linspace(-_REACH, _REACH, _KNOTS, dtype=torch.float64))
        for index, own in enumerate(self.split(values.cpu().double())):
            self.quantiles[index] = torch.from_numpy(np.quantile(own.numpy(), levels.numpy()))

    def scores(self, parameters: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """(rows, size), from each name's values (rows, ...). `like` has as many rows."""
        columns = [self.quantiles.new_zeros(len(like), 0)]
        for name, quantiles in zip(self.names, self.quantiles, strict=True):
            values = parameters[name].reshape(len(like), -1).contiguous()
            # Where several knots have a value, as for a discrete parameter, it gets the middle one.
            first = torch.searchsorted(quantiles, values)
            last = torch.searchsorted(quantiles, values, right=True)
            below = (last - 1).clamp(0, _KNOTS - 2)
            low = quantiles[below]
            high = quantiles[below + 1]
            between = below + ((values - low) / (high - low)).nan_to_num(0).clamp(0, 1)
            knots = torch.where(last > first, (first + last - 1) / 2, between)
            columns.append((knots * (2 / (_KNOTS - 1)) - 1) * _REACH)
        return torch.cat(columns, dim=1)

    def values(self, scores: Tensor) -> dict[str, Tensor]:
        """The inverse of `scores`: (rows,) or (rows, *grid) by name. It is differentiable."""
        found = {}
        for name, quantiles, own in zip(
            self.names, self.quantiles, self.split(scores), strict=True
        ):
            knots = (own.nan_to_num(0).clamp(-_REACH, _REACH) / _REACH + 1) * ((_KNOTS - 1) / 2)
            below = knots.detach().floor().long().clamp(max=_KNOTS - 2)
            values = torch.lerp(quantiles[below], quantiles[below + 1], knots - below)
            if name in self.integers:  # The gradient is that of the value before rounding.
                values = values.round() + (values - values.detach())
            found[name] = values.unflatten(1, self.grid) if name in self.fields else values[:, 0]
        return found

    def split(self, scores: Tensor) -> Sequence[Tensor]:
        """The part (..., width) of scores (..., size) that belongs to each parameter."""
        return scores.split(self.widths, dim=-1) if self.names else ()

    def planes(self, scores: Tensor) -> Tensor:
        """A channel for each parameter, (rows, parameters, *grid). That of a number is constant."""
        cells = math.prod(self.grid)
        planes = [own[:, None].expand(-1, 1, cells) for own in self.split(scores)]
        joined = torch.cat([scores.new_zeros(len(scores), 0, cells), *planes], dim=1)
        return joined.view(len(scores), len(self.names), *self.grid)

    def of_planes(self, planes: Tensor) -> Tensor:
        """The inverse of `planes`. A number is the mean of its channel."""
        columns = [planes.new_zeros(len(planes), 0)]
        for name, plane in zip(self.names, planes.unbind(1), strict=True):
            cells = plane.reshape(len(plane), -1)
            columns.append(cells if name in self.fields else cells.mean(1, keepdim=True))
        return torch.cat(columns, dim=1)

    def means(self, scores: Tensor) -> Tensor:
        """The mean over each parameter's scores, (..., parameters)."""
        means = [own.mean(-1, keepdim=True) for own in self.split(scores)]
        return torch.cat([scores[..., :0], *means], dim=-1)

    def each(self, values: Tensor) -> Tensor:
        """A value for each parameter (parameters,), repeated for each of its scores."""
        repeated = [value.expand(width) for value, width in zip(values, self.widths, strict=True)]
        return torch.cat([values[:0], *repeated])
