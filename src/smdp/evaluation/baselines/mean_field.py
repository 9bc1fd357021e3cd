"""Climatology, the answer that ignores the case: the mean initial state of the training data."""

import torch

from smdp.evaluation.bench import Bench, Method

_CASES = 2000


def _method(bench: Bench) -> Method:
    batches = bench.splits.end_points("train", _CASES, bench.model.middle)
    parts = [(start.nansum(0), (~start.isnan()).sum(0)) for start, *_ in batches]
    total, count = (torch.stack(column).sum(0) for column in zip(*parts, strict=True))
    mean = bench.model.space.completed((total / count)[None], gaps=True)
    return lambda cases, _: mean.expand(1, len(cases.start), *mean.shape[1:])


METHODS = {"mean_field": _method}
