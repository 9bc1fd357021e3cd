"""What only the plain-torch path has: the batched factor, its precision, and torch.compile."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.utils._python_dispatch import TorchDispatchMode

from smdp.support.errors import SmdpError
from smdp.systems.buoyancy import Buoyancy, compiled, solver
from smdp.systems.buoyancy.batched_solver import BatchedSolver


def masks(n):
    """An open box, a single winding corridor, and random masks full of sealed pockets."""
    corridor = np.ones((n, n), bool)
    corridor[1::2, 1:-1] = corridor[1::4, 0] = corridor[3::4, -1] = False
    shares = np.array([1, 0.8, 0.6, 0.4])[:, None, None]
    return np.stack([corridor, *(np.random.default_rng(n).random((4, n, n)) < shares)])


def noise(*shape, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=dtype)


def value_and_gradient(step, x):
    x = x.clone().requires_grad_()
    y = step(x, 1.0)
    return y, *torch.autograd.grad(y.square().sum(), x)


@pytest.mark.parametrize("n", [2, 3, 4, 5, 9, 10, 17, 30, 41])
def test_the_batched_solve_equals_the_sparse_one_on_any_grid(n):
    fluid, r = masks(n), noise(5, n, n)
    sparse = compiled.DissectionSolver(fluid, r.dtype)
    batched = BatchedSolver(torch.from_numpy(fluid).to(r))
    p = batched.solve(r)
    torch.testing.assert_close((batched.adjoint(r) * r).sum(), (r * p).sum())
    for case, expected, mask in zip(p.numpy(), sparse(r).numpy(), fluid, strict=True):
        regions, count = ndimage.label(mask)
        means = ndimage.mean(case, regions, range(1, count + 1))
        np.testing.assert_allclose(case - np.append(0, means)[regions], expected, atol=1e-7)


def test_the_factor_grows_much_more_slowly_than_a_banded_one():
    small, large = (
        sum(panel.numel() for panel in BatchedSolver(torch.ones(1, n, n)).panels) for n in (32, 64)
    )
    assert large / small < 5.5  # A banded factor: 8.


class TF32(TorchDispatchMode):
    """Rounds the inputs of matrix products to 10 bits whenever CUDA would be allowed to."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        matmul = torch.backends.cuda.matmul
        new = hasattr(torch.backends, "fp32_precision")
        allowed = matmul.fp32_precision == "tf32" if new else matmul.allow_tf32
        if allowed and func.overloadpacket.__name__ in ("mm", "bmm"):
            args = [(arg.view(torch.int32) & -(2**13)).view(torch.float32) for arg in args]
        return func(*args, **kwargs or {})


def test_tf32_and_autocast_change_nothing_and_stay_switched_on():
    def run():
        physics = Buoyancy(compiled=False).with_context(torch.from_numpy(masks(16))[:, None])
        return value_and_gradient(physics.step, x)

    x = noise(5, 3, 16, 16, dtype=torch.float32)
    expected, product = run(), x @ x
    torch.set_float32_matmul_precision("high")
    try:
        with TF32():
            torch.testing.assert_close(run(), expected, rtol=0, atol=0)
            assert not torch.equal(x @ x, product)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    with torch.autocast("cpu"):
        torch.testing.assert_close(run(), expected, rtol=0, atol=0)


def test_second_derivatives():
    physics = Buoyancy(compiled=False).with_context(torch.from_numpy(masks(5))[2:3, None])
    x = (10 * noise(1, 3, 5, 5)).requires_grad_()
    assert torch.autograd.gradgradcheck(partial(physics.step, dt=1.0), x, fast_mode=True)


def test_a_step_with_gradients_compiles_as_one_graph_that_serves_new_scenes(monkeypatch):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend, fullgraph=True))
    monkeypatch.setattr(solver, "_compiled_advance", solver._compiled_advance.__wrapped__)
    x = noise(2, 3, 6, 6)
    for context in torch.from_numpy(masks(6))[:4, None].to(x).split(2):
        torch.testing.assert_close(
            value_and_gradient(Buoyancy(torch_compile=True).with_context(context).step, x),
            value_and_gradient(Buoyancy().with_context(context).step, x),
        )
    assert len(graphs) == 1


def test_a_user_can_compile_the_first_step_of_a_bound_solver():
    x, context = noise(1, 3, 4, 4), torch.ones(1, 1, 4, 4, dtype=torch.float64)
    physics = Buoyancy(compiled=False).with_context(context)
    step = torch.compile(physics.step, backend="eager", fullgraph=True)
    torch.testing.assert_close(step(x, 1.0), Buoyancy().with_context(context).step(x, 1.0))


def test_an_unknown_way_to_compile_is_refused():
    with pytest.raises(SmdpError, match="reduce-overhead"):
        Buoyancy(torch_compile="fast")
