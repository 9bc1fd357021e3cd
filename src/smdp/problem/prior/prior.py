"""The prior, as a map from standard normal numbers to the initial state and the parameters."""

from collections.abc import Mapping
from typing import Self

import torch
from torch import Generator, Tensor

from smdp.problem.layout import Layout
from smdp.problem.prior.dependence import depends
from smdp.problem.prior.field import Field
from smdp.problem.prior.filling import filled
from smdp.problem.prior.numbers import Numbers
from smdp.problem.prior.record import is_short_record
from smdp.problem.prior.stored import Stored
from smdp.problem.prior.subspace import is_low_rank
from smdp.problem.space import StateSpace
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError

_MOST_VALUES = 2**23  # of the training data that are looked at, if they make enough cases
_ENOUGH_CASES = 256
_FEWEST_HELD_OUT = 8


class Prior(Stored):
    """(x, θ) = decode(u), for standard normal u, fitted to the training data.

    It has two blocks. `Numbers` holds the parameters that are numbers, and whatever varies in a few
    directions only. `Field` holds the rest. A parameter that is a field counts as a further channel
    of the state. What does not vary takes no number. A known number of the context takes one if the
    unknowns depend on it, and `decode` conditions on it.

    Attributes:
        names: of the unknown parameters. An unknown σ is not among them.
        varies, usual: (channels, *grid), which cells vary, and the mean of each.
        land: the flat indices of the cells that the data never has.
        few, many: the indices of the channels in either block.
        limits, limited: (2, channels, 1, ...), each channel's bounds, and which of them hold.
        ranges: (2, parameters), the training range of each parameter.
        fields: (parameters,), which of them are fields.
        varying: the indices of the other parameters, if they vary.

    Example:
        >>> import smdp, torch
        >>> from smdp.problem.layout import Layout
        >>> from smdp.problem.space import StateSpace
        >>> states = torch.rand(500, 1) * torch.tensor([1.0, 2.0, 0.0])
        >>> space = StateSpace(*torch.ones(4, 3))
        >>> smdp.Prior.fit(states, {}, Layout([3], 1.0, 1), space).size
        1

    A field is Gaussian, at most after a map of each value. See `fits`.
    """

    varies: Tensor
    usual: Tensor
    land: Tensor
    few: Tensor
    many: Tensor
    limits: Tensor
    limited: Tensor
    ranges: Tensor
    fields: Tensor
    varying: Tensor
    verdict: Tensor

    def __init__(self, layout: Layout) -> None:
        """An empty prior, to be loaded."""
        super().__init__()
        self.layout = layout
        self.names = [name for name in layout.unknown if name != SIGMA]
        self.periodic = list(layout.periodic) or [False] * len(layout.grid)
        self.numbers = Numbers()
        self.field = Field(layout.grid, self.periodic)
        self.field_names: list[str] = []
        self.register_load_state_dict_post_hook(_note_fields)

    @classmethod
    @torch.no_grad()
    def fit(
        cls,
        states: Tensor,
        parameters: Mapping[str, Tensor],
        layout: Layout,
        space: StateSpace,
        context: Tensor | None = None,
    ) -> Self:
        """The same data gives the same prior, which is on the CPU.

        Args:
            states: the initial states (cases, channels, *grid), with NaN on land and in gaps.
            parameters: each unknown one, as (cases,) or (cases, *grid).
            context: `Dynamics.static_context` of the cases, which holds the known parameters.
        """
        prior = cls(layout)
        parameters = {name: parameters[name].cpu().float() for name in prior.names}
        prior.fields = torch.tensor([v.ndim > 1 for v in parameters.values()], dtype=torch.bool)
        _note_fields(prior)
        ranges = [_range(values.reshape(1, -1)) for values in parameters.values()]
        prior.ranges = torch.cat([torch.zeros(2, 0), *ranges], dim=1)
        prior.varying = (~prior.fields & (prior.ranges[0] < prior.ranges[1])).nonzero()[:, 0]

        rng = Generator().manual_seed(0)
        x, numbers = prior._stacked(states.cpu(), parameters)
        extremes = _range(x.transpose(0, 1).flatten(1))
        cases = _chosen_cases(x, rng)
        x = prior._note_cells(x[cases].double(), space)
        record = is_short_record(x[cases.argsort(), : layout.channels])
        numbers = numbers[cases].double()
        context = x[:, :0] if context is None else context.cpu()[cases].double()
        conditions, of_fields = _dependence(x, numbers, context, layout)
        prior._fit_blocks(x, numbers, context, conditions, record, rng)
        prior._note_limits(extremes, record)
        prior.verdict &= not of_fields
        for module in prior.float().modules():
            for name, buffer in list(module.named_buffers(recurse=False)):
                setattr(module, name, buffer.clone(memory_format=torch.contiguous_format))
        return prior

    @classmethod
    def restored(cls, tensors: Mapping[str, Tensor], layout: Layout) -> Self:
        """From its `state_dict`."""
        prior = cls(layout)
        try:
            prior.load_state_dict(tensors)
            prior.decode(prior.usual.new_zeros(1, prior.size))
        except (RuntimeError, IndexError, ValueError) as error:
            raise SmdpError(f"The stored prior does not suit its model: {error}") from error
        return prior

    @property
    def size(self) -> int:
        """The count of normal numbers."""
        return self.numbers.size + self.field.size

    @property
    def fits(self) -> bool:
        """Whether held-out training cases look like its draws. Fewer than 40 cases cannot tell.

        It does not fit if the unknowns depend on a known field, on which it cannot condition.
        """
        return bool(self.verdict)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each unknown parameter."""
        return dict(zip(self.names, map(tuple, self.ranges.T.tolist()), strict=True))

    @property
    def discrete(self) -> bool:
        """Whether something takes separate values only, so that it has no gradient."""
        return bool(self._integers or self.numbers.discrete or self.field.marginals.discrete.any())

    def decode(self, u: Tensor, context: Tensor | None = None) -> tuple[Tensor, dict[str, Tensor]]:
        """The states (rows, channels, *grid) and the parameters, for u (rows, size).

        Args:
            context: `Dynamics.context` of the rows. Without it, the prior is that of all cases.
        """
        v = u[:, : self.numbers.size]
        if context is not None and len(self.numbers.conditions):
            v = self.numbers.conditioned(v, context)
        values = self.numbers.values(v)
        flat, numbers = self.numbers.split(values)
        x = self.usual.new_zeros(len(u), *self.usual.shape)
        x = x.index_copy(1, self.few, flat.view(len(u), len(self.few), *self.layout.grid))
        if len(self.many):
            covariates = self.numbers.covariates(v, values)
            fields = self.field.decode(u[:, self.numbers.size :], covariates)
            x = x.index_copy(1, self.many, fields)
        x = x.clamp(min=self.limits[0].where(self.limited[0], -torch.inf))
        x = x.clamp(max=self.limits[1].where(self.limited[1], torch.inf))
        x = x.where(self.varies, self.usual)

        channels = self.layout.channels
        numbers = self.ranges[0].expand(len(u), -1).index_copy(1, self.varying, numbers)
        parameters = dict(zip(self.names, numbers.clamp(*self.ranges).unbind(1), strict=True))
        parameters |= zip(self.field_names, x[:, channels:].unbind(1), strict=True)
        for name in self._integers:
            parameters[name] = parameters[name].round()
        return x[:, :channels], parameters

    def encode(
        self, states: Tensor, parameters: Mapping[str, Tensor], context: Tensor | None = None
    ) -> Tensor:
        """The u (rows, size) that `decode` takes to these values, or nearest to them."""
        x, numbers = self._stacked(states, parameters)
        x = x.where(self.varies, self.usual)
        if len(self.land):
            x = x.flatten(1).index_fill(1, self.land, torch.nan).view_as(x)
            x = filled(x, self.usual, self.periodic)
        v = self.numbers.encode(x[:, self.few].flatten(1), numbers, context)
        if not len(self.many):
            return v
        covariates = self.numbers.covariates(v, self.numbers.values(v))
        return torch.cat([v, self.field.encode(x[:, self.many], covariates)], dim=1)

    @property
    def _integers(self) -> list[str]:
        return [name for name in self.names if name in self.layout.integers]

    def _stacked(self, states: Tensor, parameters: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The channels (rows, channels, *grid), and the numbers that vary (rows, numbers)."""
        rows = len(states)
        planes = [parameters[name].reshape(rows, 1, *self.layout.grid) for name in self.field_names]
        firsts = [parameters[name].reshape(rows, -1)[:, :1] for name in self.names]
        numbers = torch.cat([states.new_zeros(rows, 0), *firsts], dim=1)[:, self.varying]
        return torch.cat([states, *planes], dim=1), numbers

    def _note_cells(self, x: Tensor, space: StateSpace) -> Tensor:
        """Finds the cells that do not vary, and returns x without NaN."""
        mean = x.nanmean(0)
        land = mean.isnan()
        self.land = land.flatten().nonzero()[:, 0]
        # On land, a state gets what the solver gets there, and a parameter its mean.
        overall = mean.reshape(len(mean), -1).nanmean(1).view(-1, *[1] * len(self.layout.grid))
        mean = overall.nan_to_num(0).where(land, mean)
        state = mean[None, : self.layout.channels].float().to(space.mean.device)
        mean[: self.layout.channels] = space.completed(state)[0].cpu()
        low, high = _range(x.flatten(1).T).view(2, *mean.shape)
        self.varies = low < high
        self.usual = mean
        if not x.isnan().any():
            return x
        return filled(x.where(self.varies | land, mean), mean, self.periodic)

    def _fit_blocks(
        self,
        x: Tensor,
        numbers: Tensor,
        context: Tensor,
        conditions: Tensor,
        record: bool,
        rng: Generator,
    ) -> None:
        varies = self.varies.reshape(len(self.usual), -1).any(1)
        few = torch.zeros_like(varies)
        state = torch.arange(self.layout.channels)
        for channels in (state, *torch.arange(len(state), len(varies))[:, None]):
            channels = channels[varies[channels]]
            few[channels] = len(channels) > 0 and is_low_rank(x[:, channels])
        self.few = few.nonzero()[:, 0]
        self.many = (varies & ~few).nonzero()[:, 0]

        held = min(len(x) // 5, _ENOUGH_CASES)
        held = held if held >= _FEWEST_HELD_OUT else 0
        low_rank = x[:, self.few]
        self.numbers, fits = Numbers.fit(low_rank, numbers, context, conditions, held, record, rng)
        if len(self.many):
            v = self.numbers.encode(low_rank.flatten(1), numbers, context)
            v = self.numbers.covariates(v, self.numbers.values(v))
            normal = int((self.many < self.layout.channels).sum()) if record else 0
            self.field, field_fits = Field.fit(x[:, self.many], v, self.periodic, held, normal, rng)
            fits = fits and field_fits
        self.verdict = torch.tensor(fits)

    def _note_limits(self, extremes: Tensor, record: bool) -> None:
        """What is never negative stays so. Tails are cut where there is no reason to trust them."""
        cut = torch.arange(len(self.usual)) >= self.layout.channels
        cut[self.many[self.field.transformed.long()]] = True
        if self.layout.grid and not (self.fits or record):  # The next year may break a record.
            cut[:] = True
        shape = (2, -1, *[1] * len(self.layout.grid))
        self.limited = torch.stack([cut | (extremes[0] >= 0), cut]).view(shape)
        self.limits = extremes.where(cut & extremes.isfinite(), 0).view(shape)


def _note_fields(prior: Prior, _: object = None) -> None:
    """Keeps the names of the fields on the host, so that `decode` need not wait for the device."""
    flags = prior.fields.tolist()
    prior.field_names = [name for name, field in zip(prior.names, flags, strict=True) if field]


def _dependence(x: Tensor, numbers: Tensor, context: Tensor, layout: Layout) -> tuple[Tensor, bool]:
    """The channels of the known numbers that matter, and whether a known field does."""
    hidden = [layout.channel_of(name) for name in layout.unknown if name in layout.parameters]
    conditions = []
    of_fields = False
    for channel in (channel for channel in range(context.shape[1]) if channel not in hidden):
        known = context[:, channel, None].flatten(1)[:, None]
        if not any(depends(unknown, known, layout.timeless) for unknown in (x, numbers)):
            continue
        if (known == known[..., :1]).all():
            conditions.append(channel)
        else:
            of_fields = True
    return torch.tensor(conditions, dtype=torch.long), of_fields


def _range(x: Tensor) -> Tensor:
    """The least and the greatest of each row, (2, rows), without NaN."""
    missing = x.isnan()
    low = x.masked_fill(missing, torch.inf).amin(1)
    return torch.stack([low, x.masked_fill(missing, -torch.inf).amax(1)]).float()


def _chosen_cases(x: Tensor, rng: Generator) -> Tensor:
    """The cases to fit, in a random order. Those with gaps are left out if enough remain."""
    missing = x.isnan().flatten(1)
    complete = (missing == missing.all(0)).all(1)
    cases = torch.randperm(len(x), generator=rng)
    if complete.sum() >= min(_ENOUGH_CASES, len(x) / 2):
        cases = cases[complete[cases]]
    return cases[: max(_ENOUGH_CASES, _MOST_VALUES // missing.shape[1])]
