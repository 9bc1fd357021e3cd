"""A compiled reverse step is one graph that equals the eager step, or else it falls back."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import smdp
from smdp.method.compiled import StepCompiler
from smdp.method.losses import MultiStep
from smdp.method.step import ReverseStep
from smdp.method.window import Window
from smdp.nets.fourier_filter import FourierFilter
from smdp.nets.scaled import ScaledNet
from smdp.nets.unet import UNet
from smdp.support.devices import full_precision
from smdp.systems.buoyancy import Buoyancy
from smdp.systems.buoyancy.scenes import SmokeScenes
from smdp.systems.heat import Heat

pytestmark = pytest.mark.filterwarnings("error:The reverse step runs without compiling")


class Counting:
    """A backend that traces both passes, generates no code, and counts its graphs."""

    def __init__(self):
        self.graphs = 0

    def __call__(self, graph, inputs):
        self.graphs += 1
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def scaled(net, channels, **options):
    """With random weights, because a new net returns zero."""
    for seed, weight in enumerate(net.parameters()):
        weight.data.copy_(0.1 * noise(*weight.shape, seed=seed))
    return ScaledNet(net, channels, **options)


def heat_step():
    return ReverseStep(Heat(), scaled(FourierFilter(1, 1, resolution=8, knots=3), 1), dt=0.01)


def results(step, x, frames=1):
    x = x.clone().requires_grad_()
    y = step(x, torch.linspace(0.2, 0.8, len(x)), frames)
    return y, *torch.autograd.grad(y.square().sum(), [x, *step.score.parameters()])


def test_heats_step_is_one_graph_with_the_eager_values_and_gradients():
    step, backend = heat_step(), Counting()
    compiler = StepCompiler(backend=backend)
    for seed in range(2):
        x = noise(2, 1, 8, 8, seed=seed)
        torch.testing.assert_close(results(compiler(step), x), results(step, x))
    assert backend.graphs == 1


def test_buoyancys_step_is_one_graph_for_all_scenes_with_the_eager_values_and_gradients():
    score = scaled(UNet(11, 3, widths=[4, 4], norm=True), 3, log_channels=[0])
    score.expect_context(3)
    backend = Counting()
    compiler = StepCompiler(backend=backend)
    # The second batch has the solver that is the default on a CPU.
    for seed, physics in enumerate([Buoyancy(compiled=False), Buoyancy()]):
        x, context = SmokeScenes(resolution=8).draw(range(2), np.random.default_rng(seed))
        options = {"update": "separate", "sees_before": True, "context": context}
        step = ReverseStep(physics.with_context(context), score, dt=1.0, **options)
        portable = replace(step, physics=Buoyancy(compiled=False).with_context(context))
        torch.testing.assert_close(results(compiler(step), x, 2), results(portable, x, 2))
    assert backend.graphs == 1


@pytest.mark.parametrize("options", [{}, {"bidirectional": True}, {"gradient_checkpointing": True}])
def test_the_loss_of_a_window_and_its_gradient_stay_the_same(options):
    step = heat_step()
    batch = Window(noise(2, 3, 1, 8, 8), torch.rand(2, 3), (1, 1), None)

    def loss_and_gradient(step):
        loss = MultiStep(**options).loss(step, batch, 3, torch.ones(1))
        return loss, *torch.autograd.grad(loss, [*step.score.parameters()])

    found = loss_and_gradient(StepCompiler(backend="aot_eager")(step))
    torch.testing.assert_close(found, loss_and_gradient(step))


class Dropping(torch.nn.Linear):
    def forward(self, x, t):
        return torch.nn.functional.dropout(super().forward(x))


class Decay(smdp.Physics):
    def step(self, x, dt):
        return x - dt * x


def decay_step(physics=None):
    return ReverseStep(physics or Decay(), scaled(Dropping(8, 8), 8), dt=0.1)


def seeded_results(step):
    torch.manual_seed(0)
    return *results(step, noise(2, 8)), torch.rand(1)


def test_the_comparison_draws_no_random_number_from_the_run():
    step = decay_step()
    found = seeded_results(StepCompiler(backend="aot_eager")(step))
    torch.testing.assert_close(found, seeded_results(step))


class Branching(smdp.Physics):
    def step(self, x, dt):
        return x - dt * x if x.sum() > 0 else x


def spoiling(spoil):
    return lambda graph, _: lambda *inputs: [spoil(y) for y in graph(*inputs)]


def without_a_compiler(graph, inputs):
    raise FileNotFoundError("No C compiler")


@pytest.mark.parametrize(
    ("physics", "backend", "cause"),
    [
        (Branching(), "eager", "branching"),
        (Decay(), without_a_compiler, "No C compiler"),
        (Decay(), spoiling(lambda y: 1.02 * y), "result differs"),
        (Decay(), spoiling(lambda y: y * torch.nan), "result differs"),
        (Decay(), spoiling(lambda y: 2 * y - y.detach()), "gradient differs"),
    ],
)
def test_a_step_that_fails_or_differs_falls_back_with_one_warning(physics, backend, cause):
    step, compiler = decay_step(physics), StepCompiler(backend=backend)
    first = compiler(step)
    with pytest.warns(UserWarning, match=f"without compiling.*{cause}"):
        found = seeded_results(first)
    for again in (found, seeded_results(first), seeded_results(compiler(step))):
        torch.testing.assert_close(again, seeded_results(step), rtol=0, atol=0)


def test_a_wrong_net_is_found_although_it_begins_at_zero():
    def forgetting_the_net(graph, inputs):
        def run(*inputs):
            return graph(*(x - x.detach() if x is weight else x for x in inputs))

        return run

    step = ReverseStep(Decay(), ScaledNet(Dropping(8, 8), 8), dt=0.1)
    weight, compiler = step.score.net.weight, StepCompiler(backend=forgetting_the_net)
    weight.data.zero_()
    seeded_results(compiler(step))
    weight.data.copy_(noise(8, 8))
    with pytest.warns(UserWarning, match="result differs"):
        for _ in range(20):
            seeded_results(compiler(step))


def test_steps_of_ever_new_lengths_fall_back():
    step, compiler, x = decay_step(), StepCompiler(backend="eager"), noise(2, 8)
    with pytest.warns(UserWarning, match="without compiling"):
        for frames in np.linspace(0.8, 1.2, 12).tolist():
            results(compiler(step), x, frames)


def test_an_error_of_the_step_itself_is_not_blamed_on_the_compiler():
    step = StepCompiler(backend="eager")(decay_step(smdp.Physics()))
    with pytest.raises(smdp.SmdpError, match="must define step"):
        seeded_results(step)


def test_the_graphs_of_earlier_runs_do_not_use_up_torchs_limit():
    for cases in range(1, 11):
        compiler = StepCompiler(backend="eager")
        results(compiler(decay_step()), noise(cases, 8))
        assert compiler.failure is None


def test_a_frozen_net_on_a_device_breaks_no_graph():
    def product(x):
        with full_precision(x.device):
            return x @ x

    x = noise(4, 4)
    with torch.autocast("cpu"):
        found = torch.compile(product, backend="eager", fullgraph=True)(x)
    assert torch.equal(found, x @ x)


def test_fit_compiles_on_request_and_trains_the_same_model(monkeypatch):
    backend, real = Counting(), torch.compile

    def without_inductor(function, **settings):
        return real(function, **settings | {"backend": backend, "options": None})

    monkeypatch.setattr(torch, "compile", without_inductor)
    data = noise(20, 1, 2) * 0.8 ** torch.arange(3.0)[:, None]
    eager = smdp.fit(data, Decay(dt=0.1), max_steps=3)
    assert backend.graphs == 0
    model = smdp.fit(data, Decay(dt=0.1), max_steps=3, compile=True)
    assert backend.graphs == 2  # A window's first step needs no gradient for its state.
    torch.testing.assert_close(model.invert(data[:, -1]).mean, eager.invert(data[:, -1]).mean)
