"""Thinning a dense record of stations to the size that a net was trained on."""

import torch
from torch import Generator, Tensor

from smdp.problem.operator import Measurement


def thinned(measurement: Measurement, stations: int, each: int, rng: Generator) -> Measurement:
    """At most stations × each readings of every case, drawn at random.

    They come from about so many stations, with about `each` readings from one, as far as the record
    allows. The choice depends on the order of neither the readings nor the cases. Only the copies
    of one case, which its samples are, get different parts.
    """
    values, places = measurement.values, measurement.places
    if places is None or values.shape[1] <= stations * each:
        return measurement
    # Equal places get equal keys, and other places unrelated ones.
    factors = 1 + torch.rand(len(places), 1, places.shape[2], generator=rng, device=rng.device)
    totals = values.nansum(1)
    earlier_copies = (totals[:, None] == totals).tril(-1).sum(1)
    terms = places * factors.to(places)[earlier_copies]
    by_time = terms.sum(2).remainder(1).argsort(stable=True, dim=1)
    key = terms[..., 2:].sum(2).remainder(1).masked_fill(values.isnan(), 2)
    order = by_time.gather(1, key.gather(1, by_time).argsort(stable=True, dim=1))

    key, position = key.gather(1, order), torch.arange(values.shape[1], device=values.device)
    begins = key.diff(dim=1, prepend=key[:, :1] - 1) != 0
    station, reading = begins.cumsum(1) - 1, position - (position * begins).cummax(1).values
    surplus = torch.maximum(station * each, reading * stations) + (key == 2) * 2**40
    kept = order.gather(1, surplus.argsort(stable=True, dim=1)[:, : stations * each])

    def chosen(x: Tensor) -> Tensor:
        return x[torch.arange(len(x), device=x.device)[:, None], kept]

    return measurement.map(chosen)
