"""What only the CPU path has: the ordering, the cache of factors and the threads."""

import numpy as np
import torch

from smdp.systems.buoyancy import Buoyancy, compiled
from smdp.systems.buoyancy.dissection import dissect


def masks(cases, n):
    """Random masks, full of small sealed pockets."""
    return np.random.default_rng(0).random((cases, n, n)) < 0.7


def test_the_factor_grows_much_more_slowly_than_a_banded_one():
    assert dissect(128).factor_size / dissect(64).factor_size < 5.2  # A banded factor: 8.


def test_equal_masks_share_a_factor_even_without_the_cache(monkeypatch):
    monkeypatch.setattr(compiled, "CACHE", compiled.FactorCache(0))
    a, b, c = compiled.DissectionSolver(masks(2, 8)[[0, 1, 0]], torch.float32).factors
    assert a is c and a is not b


def test_the_cache_drops_the_least_recently_used_factor():
    a, b, c = masks(3, 8)
    cache = compiled.FactorCache(int(2.5 * compiled.factorise(a, torch.float32).nbytes))
    first, second = cache.get(a, torch.float32), cache.get(b, torch.float32)
    cache.get(a, torch.float32)
    cache.get(c, torch.float32)
    assert cache.nbytes <= cache.limit
    assert cache.get(a, torch.float32) is first
    assert cache.get(b, torch.float32) is not second
    assert cache.get(b, torch.float64).panels.dtype == np.float64


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    context = torch.from_numpy(masks(16, 64))[:, None]
    x = torch.randn(16, 3, 64, 64, generator=torch.Generator().manual_seed(0), requires_grad=True)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        monkeypatch.setattr(compiled, "CACHE", compiled.FactorCache(0))
        y = Buoyancy().with_context(context).step(x, 1.0)
        results.append((y, torch.autograd.grad(y.square().sum(), x)[0]))
    torch.testing.assert_close(*results, rtol=0, atol=0)
