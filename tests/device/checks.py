"""Tests on CUDA or MPS where there is one, and on the stand-in elsewhere.

`test_device.py` runs them. To run them alone: python -m pytest tests/device/checks.py
All work on DEVICE belongs in a test that takes the fixture `watch`.
"""

import sys
from functools import cache, partial, wraps
from pathlib import Path

import numpy as np
import pytest
import torch

import smdp
from smdp import metrics
from smdp.inference.corrections import trial
from smdp.inference.corrections.kalman import KalmanCorrection
from smdp.inference.corrections.variational import VariationalCorrection
from smdp.inference.data import Calibration
from smdp.support.devices import own_generators, seed_generators
from smdp.support.memory import require_memory, scaled_to
from smdp.systems.buoyancy import Buoyancy
from smdp.systems.buoyancy.scenes import Box, Disc, Scene, SmokeScenes
from smdp.systems.toy import AffineDrift

sys.path.insert(0, str(Path(__file__).parent))
from watch import find_device

BRIEF = {"correct_cases": 0, "check_cases": 6, "cases": 2}
DEVICE, Watch = find_device()
WITH_FLOAT64 = pytest.param(True, marks=pytest.mark.skipif(DEVICE.type == "mps", reason="MPS"))
also_with_float64 = pytest.mark.parametrize("watch", [False, WITH_FLOAT64], indirect=True)

POCKET = (Box((55, 100), (55, 70)), Box((55, 70), (55, 100)))
SCENES = [Scene(POCKET), *(Scene((Disc(x, 45, 9),)) for x in (30, 45, 60))]


@pytest.fixture
def watch(request):
    """Counts the test's work on the device. It refuses float64 there, unless asked not to."""
    with Watch(DEVICE, float64=getattr(request, "param", False)) as watching:
        yield watching


@pytest.fixture
def on_device(watch, monkeypatch):
    """Every Lightning Trainer that the test builds, however indirectly, runs on DEVICE."""
    import lightning as L

    class Accelerator(L.pytorch.accelerators.CPUAccelerator):
        setup_device = staticmethod(lambda device: None)
        get_parallel_devices = staticmethod(lambda devices: [DEVICE])

    def build(self, plain=L.Trainer.__init__, **options):
        if DEVICE.type == "standin":
            options["strategy"] = L.pytorch.strategies.SingleDeviceStrategy(DEVICE, Accelerator())
        plain(self, **options | {"accelerator": "auto", "devices": 1})

    monkeypatch.setattr(L.Trainer, "__init__", wraps(L.Trainer.__init__)(build))


@pytest.fixture
def briefly(monkeypatch):
    """The stand-in is slow, so the check has few cases, and a correction one round."""
    monkeypatch.setattr("smdp.training.fit.Calibration", lambda **_: Calibration(**BRIEF))
    monkeypatch.setattr(trial, "sound_correction", lambda problem: None)
    monkeypatch.setattr(trial, "VariationalCorrection", partial(VariationalCorrection, 1.0, 1))
    monkeypatch.setattr(trial, "KalmanCorrection", partial(KalmanCorrection, rounds=1))


@cache
def smoke():
    """States and contexts (4, 3, 64, 64), made on the CPU. The first has a sealed pocket."""
    return SmokeScenes().simulate(SCENES)


def roll_out(physics, x, steps, gradient=False):
    x = x.detach().requires_grad_(gradient)
    end = x
    for _ in range(steps):
        end = physics.step(end, 1.0)
    return (end, *torch.autograd.grad(end, x, end)) if gradient else (end,)


def close(actual, expected, atol):
    torch.testing.assert_close(actual.cpu(), expected, rtol=0, atol=atol)


def test_the_watch_counts_work_and_waits_and_refuses_float64(watch):
    x = torch.ones(3, device=DEVICE)
    assert watch.cost(lambda: (x + x).view(1, 3).sum().item()) == (2, 1)
    assert watch.cost(lambda: x[x > 0])[1] == watch.cost(x.cpu)[1] == 1
    with pytest.raises(TypeError, match="float64"):
        x.double()
    with pytest.raises(RuntimeError, match="cpu"):
        x + torch.ones(3)


@pytest.mark.parametrize(("gradient", "limit"), [(False, 150), (True, 400)])
def test_a_step_takes_few_operations_and_never_waits(watch, gradient, limit):
    x, context = (tensor.to(DEVICE) for tensor in smoke())
    physics = Buoyancy().with_context(context)
    physics.step(x, 1.0)
    operations, reads = watch.cost(roll_out, physics, x, 1, gradient)
    assert operations <= limit and reads == 0


def test_new_scenes_cost_one_check_and_the_same_work_whatever_they_hold(watch):
    def first_step(context):
        Buoyancy().with_context(context).step(x[: len(context)], 1.0)

    x, context = (tensor.to(DEVICE) for tensor in smoke())
    pockets = torch.rand(4, 1, 64, 64, generator=torch.Generator().manual_seed(0)) < 0.6
    first_step(context)
    operations, reads = watch.cost(first_step, context[:2, :1])
    assert reads == 1
    assert watch.cost(first_step, pockets.float().to(DEVICE)) == (operations, 1)


@pytest.mark.parametrize(
    ("watch", "dtype", "atol"),
    [
        (False, torch.float32, 1e-3),
        pytest.param(True, torch.float64, 1e-9, marks=WITH_FLOAT64.marks),
    ],
    indirect=["watch"],
)
def test_the_solver_agrees_with_the_cpu_in_value_and_gradient(watch, dtype, atol):
    x, context = (tensor.to(dtype) for tensor in smoke())
    end, gradient = roll_out(Buoyancy().with_context(context.to(DEVICE)), x.to(DEVICE), 3, True)
    expected = roll_out(Buoyancy().with_context(context), x, 3, True)
    close(end, expected[0], atol)
    # Rounding can put a cell on the other side of a kink, so the gradients compare as a whole.
    # A real GPU rounds otherwise, and float32's gradient is itself only good to a few percent.
    relative = 0.05 if dtype == torch.float32 and DEVICE.type != "standin" else atol / 10
    assert (gradient.cpu() - expected[1]).norm() < relative * expected[1].norm()


def test_scenes_are_made_on_the_device_from_their_first_step(watch):
    def drawn(device, steps):
        scenes = SmokeScenes(resolution=16, start_step=steps).to(device)
        return scenes.draw(range(2), np.random.default_rng(0))

    for found, expected in zip(drawn(DEVICE, 3), drawn(torch.device("cpu"), 3), strict=True):
        close(found, expected, 1e-4)
    none, one = (watch.cost(drawn, DEVICE, steps) for steps in (0, 1))
    assert one[0] > none[0] + 50 and one[1] == none[1]


@pytest.mark.skipif(DEVICE.type == "mps", reason="It shares the host's memory")
def test_sizes_and_guards_follow_the_memory_of_the_device(monkeypatch):
    def install(free, total, cached=0):
        backend = getattr(torch, DEVICE.type)
        monkeypatch.setattr(backend, "mem_get_info", lambda _: (free, total))
        monkeypatch.setattr(backend, "memory_reserved", lambda _: 5 + cached)
        monkeypatch.setattr(backend, "memory_allocated", lambda _: 5)

    for gigabytes, size in [(2, 10), (8, 20), (24, 80), (80, 260)]:
        install(free=1000, total=gigabytes * 10**9)
        assert (scaled_to(DEVICE, 10), scaled_to(torch.device("cpu"), 10)) == (size, 10)
    require_memory(2000, "It", "", torch.device("cpu"))
    with pytest.raises(smdp.SmdpError, match=f"2 kB of memory, and 1 kB is available on {DEVICE}"):
        require_memory(2000, "It", "", DEVICE)
    install(free=1000, total=10**9, cached=1000)
    require_memory(2000, "It", "", DEVICE)
    install(free=10**15, total=10**15)
    require_memory(10**15, "More than the host has", "", DEVICE)


@pytest.mark.skipif(DEVICE.type != "cuda", reason="Needs CUDA")
def test_cuda_repeats_a_step_exactly_even_under_tf32_and_autocast():
    x, context = (tensor.to(DEVICE) for tensor in smoke())
    expected = Buoyancy().with_context(context).step(x, 1.0)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cuda"):
            assert torch.equal(Buoyancy().with_context(context).step(x, 1.0), expected)
    finally:
        torch.set_float32_matmul_precision("highest")


@cache
def inverted_on_the_cpu(name):
    """The arguments of an inversion, and the start that the shipped model finds."""
    model = smdp.load(f"pretrained:{name}", device="cpu")
    if name == "buoyancy":
        start, context = (tensor[:2] for tensor in smoke())
        given = {"end_state": model.simulate(start, context=context), "context": context}
    else:  # The stand-in is slow, and these models have no solver of their own for a device.
        shape, generator = (1, *model.description.state_shape), torch.Generator().manual_seed(0)
        end = 0.1 * torch.randn(shape, generator=generator)
        given = {"end_state": end, "steps": min(model.description.span, 4)}
    return given, model.invert(**given, progress=False).mean


@also_with_float64
@pytest.mark.parametrize("name", ["toy", "heat", "buoyancy", "turbulence"])
def test_a_shipped_model_inverts_as_on_the_cpu(watch, name):
    given, expected = inverted_on_the_cpu(name)
    model = smdp.load(f"pretrained:{name}", device=DEVICE)
    close(model.invert(**given, progress=False).mean, expected, 1e-3)
    assert watch.operations.total() > 0


def test_sampling_and_refining_need_no_float64(watch):
    given, expected = inverted_on_the_cpu("buoyancy")
    model = smdp.load("pretrained:buoyancy", device=DEVICE)
    result = model.invert(**given, method="sde", seed=0, refine=1, steps=10, progress=False)
    assert result.samples.isfinite().all() and result.mean.shape == expected.shape


@pytest.mark.filterwarnings("ignore")
def test_training_on_measurements_needs_no_float64(on_device, briefly):
    start = torch.randn(12, 1, 8, generator=torch.Generator().manual_seed(0)).cumsum(2)
    data = torch.stack([start, 0.9 * start], 1)
    sensors = smdp.Observation(sensors=3, sigma=0.1)
    model = smdp.fit(data, AffineDrift(0.1), observation=sensors, max_steps=1)
    seen = model.observe(data[:2], seed=0)
    found = model.to(DEVICE).invert(seen, passes=2).mean
    assert model.invert(seen, "sde", 2, 0, noise="learned").std.min() > 0
    close(found, model.cpu().invert(seen, passes=2).mean, 1e-3)


def test_a_pass_with_a_lead_agrees_with_the_cpu_and_its_iterations_never_wait(watch):
    folder = Path(__file__).parents[1] / "formats" / "v3" / "lead"
    seen = torch.from_numpy(np.load(folder / "expected.npz")["seen"])
    model = smdp.load(folder, device=DEVICE)
    expected = smdp.load(folder, device="cpu").invert(seen, passes=2).mean
    close(model.invert(seen, passes=2).mean, expected, 1e-2)
    two, three = (watch.cost(partial(model.invert, seen, passes=n))[1] for n in (2, 3))
    assert two == three


class Fading(smdp.Physics):
    def step(self, x, dt):
        return self.case_parameters.get("rate", 0.9) * x


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("correction", ["variational", "kalman", "importance"])
def test_a_flow_its_check_and_its_correction_need_no_float64(on_device, briefly, correction):
    rng, sigma = np.random.default_rng(0), {"low": 0.1, "high": 0.3}
    starts = rng.normal(size=(60, 1, 8)).cumsum(2)
    data = states = np.stack([starts, 0.9 * starts], 1)
    physics, observation, unknown = Fading(), smdp.Stations(3, sigma=sigma), []
    if correction == "kalman":
        physics = smdp.Simulator(lambda x, dt, rate: x * rate[:, None, None], dt=1, batched=True)
        data = smdp.simulate(physics, starts, 2, {"rate": rng.uniform(0.5, 1, 60)})
        states, unknown = data.state.values, ["rate"]
    if correction == "importance":
        data = states = data[:, :, 0, :2]
        observation, unknown = smdp.Observation(sigma=sigma), ["sigma"]
    model = smdp.fit(data, physics, observation=observation, unknown=unknown, max_steps=1)
    seen = model.observe(states[:1], seed=0)
    expected, found = model.cpu().invert(seen), model.to(DEVICE).invert(seen)
    close(found.mean, expected.mean, 1e-3)
    close(found.p_value, expected.p_value, 1e-2)
    result = model.invert(seen, "sde", 4, 0, correct=True)
    assert result.misfit.median() < 2 and model.forecast(result, 1).isfinite().all()


def walks(cases=12):
    """Trajectories (cases, 3, 1, 8) that fade."""
    start = torch.randn(cases, 1, 8, generator=torch.Generator().manual_seed(0)).cumsum(2)
    return torch.stack([start, 0.9 * start, 0.81 * start], 1)


SOUND = [smdp.SMC(particles=100, fit_iterations=2), smdp.RML(iterations=40), smdp.ESMDA(200, 2)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("correction", SOUND, ids=lambda correction: correction.name)
@pytest.mark.parametrize("unknown", [[], ["rate"]])
def test_a_model_without_a_net_samples_as_on_the_cpu(on_device, briefly, correction, unknown):
    rng = np.random.default_rng(0)
    data = smdp.simulate(Fading(), rng.normal(size=(40, 2)), 2, {"rate": rng.uniform(0.8, 1, 40)})
    options = {"observation": smdp.Observation(sigma=0.1), "unknown": unknown}
    model = smdp.fit(data, Fading(), max_steps=0, correct=correction, **options)
    given = {"samples": 64, "seed": 0, "parameters": None if unknown else {"rate": 0.9}}
    seen = torch.tensor([[0.9, -0.45]])
    assert model.device.type == DEVICE.type
    found = model.invert(seen, **given)
    expected = model.cpu().invert(seen, **given)
    # The posterior is about (1, −0.5) ± 0.11.
    close(found.mean, torch.tensor([[1.0, -0.5]]), 0.08)
    close(found.std, expected.std, 0.05)


@pytest.mark.filterwarnings("ignore")
def test_the_prior_is_conditioned_on_the_device(on_device, briefly):
    rng = np.random.default_rng(0)
    rates = rng.uniform(0.8, 1, 60)
    data = smdp.simulate(Fading(), rng.normal(10 * rates[:, None], 0.1), 2, {"rate": rates})
    vague = smdp.Observation(sigma=5.0)
    model = smdp.fit(data, Fading(), observation=vague, max_steps=0, correct=SOUND[1])
    found = model.invert(torch.tensor([[8.0]]), samples=16, seed=0, parameters={"rate": 0.85})
    close(found.mean, torch.tensor([[8.5]]), 0.15)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sampler", ["crps", "flow_matching"])
def test_reverse_steps_from_stations_agree_with_the_cpu(on_device, briefly, sampler):
    data = walks()
    options = {"estimator": "reverse_steps", "sampler": sampler, "max_steps": 1, "correct": False}
    model = smdp.fit(data, Fading(), observation=smdp.Stations(3, sigma=0.1), **options)
    seen = model.observe(data[:1], seed=0)
    found = model.invert(seen).mean
    for correction in (False, smdp.RML(iterations=3)):
        assert model.invert(seen, samples=2, seed=0, correct=correction).std.min() > 0
    close(found, model.cpu().invert(seen).mean, 1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(DEVICE.type == "mps", reason="It shares the host's memory")
def test_a_run_prints_the_sizes_that_follow_the_memory(on_device, briefly, monkeypatch, capsys):
    monkeypatch.setattr(getattr(torch, DEVICE.type), "mem_get_info", lambda _: (6 * 10**9,) * 2)
    smdp.fit(walks(40), Fading(), max_steps=1)
    # A CPU has batches of 12, and chunks of 2¹⁸ values.
    (line,) = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Sizes")]
    assert "batches of 24" in line and "chunks of 65,536 states" in line


WEIGHTS = torch.randn(8, 3, generator=torch.Generator().manual_seed(0))


class Holder:
    def __init__(self, weights):
        self.weights = weights

    def __call__(self, x):
        return x @ self.weights


def filled_in_place(x, weights):
    readings = torch.zeros(len(x), 1, 3)
    readings[..., :2] = x @ weights[:, :2]
    readings[..., 2:] += x.cpu() @ weights[:, 2:]
    return readings


def as_module(weights):
    layer = torch.nn.Linear(8, 3, bias=False)
    layer.weight = torch.nn.Parameter(weights.T)
    return layer


# Each makes the function x ↦ x W of the weights W.
HOLDERS = {
    "closure": lambda weights: lambda x: torch.einsum("bcn,nm->bcm", x, weights),
    "global": lambda _: lambda x: x @ WEIGHTS,
    "partial": lambda weights: partial(torch.matmul, other=weights),
    "attribute": Holder,
    "module": as_module,
    "in a list": lambda weights: lambda x: torch.linalg.multi_dot([x[:, 0], weights])[:, None],
    "in place": lambda weights: partial(filled_in_place, weights=weights),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize(("held", "given"), [("cpu", DEVICE), (DEVICE, "cpu")])
def test_an_operator_reads_states_wherever_its_tensors_are(watch, holder, held, given):
    weights, x = WEIGHTS.to(held), walks()[:, :1]
    states = x.to(given).requires_grad_()
    readings = smdp.Operator(HOLDERS[holder](weights))(states, None)
    (gradient,) = torch.autograd.grad(readings.sum(), states)
    assert readings.device == states.device and weights.device.type == torch.device(held).type
    close(readings, x[:, 0] @ WEIGHTS, 1e-4)
    close(gradient, WEIGHTS.sum(1).expand_as(x), 1e-4)


def test_an_operator_uploads_its_tensor_once_and_again_after_a_change(watch):
    weights, x = WEIGHTS.double(), walks()[:, :1]
    operator, states = smdp.Operator(Holder(weights)), x.to(DEVICE)
    first, second = (watch.cost(operator, states, None)[0] for _ in range(2))
    assert second < first
    weights *= 2
    close(operator(states, None), 2 * x[:, 0] @ WEIGHTS, 1e-4)


@pytest.mark.filterwarnings("ignore")
def test_an_operator_that_holds_a_module_trains_and_inverts(on_device, briefly):
    data, layer = walks(), as_module(WEIGHTS.clone())
    model = smdp.fit(data, Fading(), observation=smdp.Operator(layer, sigma=0.1), max_steps=1)
    seen = model.observe(data[:2], seed=0)
    close(model.to(DEVICE).invert(seen).mean, model.cpu().invert(seen).mean, 1e-3)
    assert layer.weight.is_cpu and layer.weight.grad is None


class OnTheDeviceOnly(smdp.Physics):
    """It holds tensors, and refuses states on the CPU, as a solver with CUDA kernels does."""

    def __init__(self):
        super().__init__()
        self.register_buffer("rate", torch.full((8,), 0.1))
        self.sign = -torch.ones(8)

    def step(self, x, dt):
        assert x.device.type == DEVICE.type
        return x * (1 - self.rate) ** dt

    def mirror(self, x):
        return self.sign * x.flip(-1)

    def symmetry(self, x, rng):
        return x * self.sign ** int(rng.integers(2))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("turn", [{"mirror": True}, {"symmetry": True}, {"time_jitter": 0.3}])
def test_a_solver_for_the_device_only_trains_on_augmented_windows(on_device, briefly, turn):
    data = walks()
    model = smdp.fit(smdp.WindowData(data, **turn), OnTheDeviceOnly(), max_steps=2)
    close(model.invert(data[:2, -1]).mean, data[:2, 0], 0.01)


@pytest.mark.filterwarnings("ignore")
def test_fit_leaves_the_callers_random_numbers_alone(on_device, briefly):
    def drawn_after(work):
        torch.manual_seed(7)
        work()
        return torch.cat([torch.rand(3), torch.rand(3, device=DEVICE).cpu()])

    train = partial(smdp.fit, walks(), Fading(), max_steps=1)
    assert torch.equal(drawn_after(train), drawn_after(lambda: None))


def test_a_seed_repeats_the_draws_of_the_device_and_a_block_restores_them(watch):
    def draws(seed):
        with own_generators(DEVICE):
            seed_generators(seed, DEVICE)
            return torch.rand(3, device=DEVICE).tolist()

    torch.manual_seed(7)
    assert draws(1) == draws(1) != draws(2)
    assert torch.rand(3, device=DEVICE).tolist() == draws(7)


KINDS = ["MSE", "CRPS", "Coverage", "RankHistogram", "SpectralError", "Divergence", "PosteriorQ"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_metric_scores_as_on_the_cpu_without_float64(watch, kind):
    generator = torch.Generator().manual_seed(0)
    batch = [torch.randn(*lead, 3, 8, 8, generator=generator) for lead in ((4, 2), (2,), (2,))]
    metric = getattr(metrics, kind)().to(DEVICE)
    score = metric(*(tensor.to(DEVICE) for tensor in batch))
    close(score, getattr(metrics, kind)()(*batch), 0)
    close(metric.compute(), score, 0)
