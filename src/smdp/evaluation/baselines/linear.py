"""The best linear map from end state to start state."""

import math

import torch

from smdp.evaluation.bench import Bench, Method
from smdp.inference.estimators.ridge import LinearMap

_VALUES = 2**21


def _method(bench: Bench) -> Method:
    cases = max(32, min(2000, _VALUES // math.prod(bench.model.layout.state_shape)))
    pairs = [
        (bench.model.space.completed(batch.start, gaps=True).cpu(), batch.end.cpu())
        for batch in bench.cases("train", cases)
    ]
    linear_map = LinearMap(*map(torch.cat, zip(*pairs, strict=True)))
    return lambda batch, _: linear_map(batch.end.cpu()).to(batch.end)[None]


METHODS = {"linear": _method}
