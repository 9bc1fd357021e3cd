"""The fitted prior, against the distributions from which its data was drawn."""

import numpy as np
import pytest
import safetensors.torch
import scipy.signal
import scipy.stats
import torch

import smdp
from smdp.problem.layout import Layout
from smdp.problem.prior.mixture import Mixture
from smdp.problem.prior.record import is_short_record
from smdp.problem.space import StateSpace
from smdp.systems.eddies import Eddies, EddyStarts
from smdp.systems.release import PuffStarts
from smdp.systems.shared.gaussian_fields import MaternField, PowerLawField


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fitted(states, parameters=None, periodic=False, **layout):
    """The prior, after a trip through a file."""
    parameters = parameters or {}
    wraps = [periodic] * (states.ndim - 2)
    layout = Layout([*states.shape[1:]], 1.0, 1, periodic=wraps, unknown=[*parameters], **layout)
    prior = smdp.Prior.fit(states, parameters, layout, StateSpace(*torch.ones(4, states.shape[1])))
    stored = safetensors.torch.save(prior.state_dict())
    assert len(stored) < 1e6
    assert all(x.isfinite().all() for x in prior.state_dict().values())
    return smdp.Prior.restored(safetensors.torch.load(stored), layout)


def draws(prior, count=4000):
    return prior.decode(torch.randn(count, prior.size))


def fields(starts, cases):
    return starts.draw(range(cases), np.random.default_rng(0))[0]


def correlation(a, b):
    return float(torch.stack([a.flatten(), b.flatten()]).corrcoef()[0, 1])


@pytest.mark.parametrize(
    "law",
    [
        scipy.stats.uniform(45, 25),
        scipy.stats.loguniform(1e-9, 1e-3),
        scipy.stats.lognorm(0.5, scale=0.05),
        scipy.stats.norm(290, 0.1),
        scipy.stats.truncnorm(-1, np.inf, 0.05, 0.05),
    ],
    ids=lambda law: law.dist.name,
)
def test_a_parameter_has_its_own_density_out_to_the_tails(law):
    values = torch.from_numpy(law.rvs(4000, random_state=1)).float()
    prior = fitted(torch.ones(4000, 2), {"k": values})
    assert prior.size == 1
    assert prior.fits
    assert prior.bounds == {"k": (float(values.min()), float(values.max()))}
    u = torch.linspace(-2.8, 2.8, 57)[:, None].requires_grad_()
    x = prior.decode(u)[1]["k"]
    slope = torch.autograd.grad(x.sum(), u)[0][:, 0]
    density = scipy.stats.norm.pdf(u.detach()[:, 0]) / slope.numpy()
    np.testing.assert_allclose(density, law.pdf(x.detach()), rtol=0.3)
    far = prior.decode(torch.tensor([[-30.0], [30.0]]))[1]["k"]
    assert tuple(far.tolist()) == prior.bounds["k"]


@pytest.mark.parametrize("seed", range(4))
def test_a_large_offset_keeps_the_precision_of_float32(seed):
    values = 1e5 + torch.randn(2000, generator=torch.Generator().manual_seed(seed))
    found = draws(fitted(torch.ones(2000, 1), {"p": values}))[1]["p"]
    assert found.unique().diff().median() == 2**-7


def test_the_rosenblatt_map_gives_the_mixture_and_its_jacobian():
    z = torch.randn(3000, 3).double()
    z[:900] = 0.3 * z[:900] + torch.tensor([4.0, -3.0, 0.0])
    mixture = Mixture.fit(z, torch.Generator().manual_seed(0))
    u = torch.randn(4000, 3).double()
    x = mixture.decode(u)
    assert float((x[:, 0] - x[:, 1] > 5).double().mean()) == pytest.approx(0.3, abs=0.03)
    torch.testing.assert_close(mixture.encode(x), u, atol=1e-4, rtol=0)
    jacobian = torch.autograd.functional.jacobian(lambda u: mixture.decode(u[None])[0], u[0])
    expected = torch.distributions.Normal(0, 1).log_prob(u[0]).sum() - jacobian.logdet()
    assert float(mixture.log_density(x[:1])) == pytest.approx(float(expected), abs=1e-3)


def test_sines_take_two_numbers_each_and_stay_in_their_span():
    x, k = torch.arange(64) / 64, torch.arange(1, 5)[:, None]
    waves = torch.sin(2 * torch.pi * (k * x + torch.rand(900, 4, 1)))
    states = (torch.rand(900, 4, 1) * waves).sum(1, keepdim=True)
    prior = fitted(states, periodic=True)
    assert prior.size == 8
    assert prior.fits
    drawn = draws(prior)[0]
    assert torch.fft.rfft(drawn, norm="forward")[..., 5:].abs().max() < 1e-5
    assert float(drawn.std() / states.std()) == pytest.approx(1, abs=0.03)


def test_a_thin_cloud_keeps_each_width_and_its_tie_to_a_parameter():
    rotation = torch.linalg.qr(torch.randn(12, 12))[0]
    widths, white = torch.logspace(0, -3.3, 12), torch.randn(2000, 12)
    kappa = (0.3 * (white[:, -1] + 0.2 * torch.randn(2000))).exp()
    prior = fitted((10 + white * widths @ rotation)[:, None], {"kappa": kappa})
    states, parameters = draws(prior)
    found = (states[:, 0] - 10) @ rotation.T / widths
    torch.testing.assert_close(found.std(0), torch.ones(12), atol=0.08, rtol=0)
    assert correlation(found[:, -1], parameters["kappa"].log()) == pytest.approx(0.98, abs=0.01)
    assert prior.fits


def seasons(days):
    """Two depths, with spells of weather."""
    phase = 2 * torch.pi * torch.arange(days)[:, None] / 365 - torch.tensor([0.0, 0.5])
    spells = scipy.signal.lfilter([0.3], [1, -0.9], torch.randn(days, 2), axis=0)
    return (9 * phase.sin() + torch.from_numpy(spells).float())[:, None]


def test_a_short_record_gets_a_gaussian_and_its_parameter_keeps_its_own_law():
    states = seasons(1000)
    prior = fitted(states, {"kappa": torch.rand(1000)})
    u = torch.randn(4000, 3) / 3
    found = prior.decode(u)[0]
    slopes = torch.linalg.lstsq(u, found[:, 0] - states.mean(0)).solution
    torch.testing.assert_close(states.mean(0) + u @ slopes, found[:, 0], atol=0.02, rtol=0)
    torch.testing.assert_close(slopes.T @ slopes, states[:, 0].T.cov(), atol=0, rtol=0.02)
    assert scipy.stats.kstest(draws(prior)[1]["kappa"], "uniform").statistic < 0.04


def test_a_short_record_of_a_field_keeps_its_thin_directions():
    depths = torch.linspace(0, 1, 40)
    profiles = seasons(1000).exp().log1p() @ torch.stack([1 - depths, depths])
    states = profiles + 0.01 * torch.randn(1000, 1, 40)
    found = draws(fitted(states + 50))[0]
    assert float(found.diff(n=2).std() / states.diff(n=2).std()) == pytest.approx(1, abs=0.1)
    assert found.min() < states.min() + 50


def test_sweeps_groups_and_long_records_are_no_short_record():
    x = torch.linspace(0, 1, 1000)[:, None]
    groups = torch.randn(1000, 3) + 10 * (x > 0.5)
    ordered = torch.rand(1000, 1).sort(0).values
    for states in (x, torch.cat([x.sin(), x**2], 1), groups, ordered, seasons(20000)):
        assert not is_short_record(states)


def test_separate_values_stay_separate_and_integers_whole():
    levels = torch.tensor([0.01, 0.02, 0.02, 0.05])[torch.randint(4, (2000,))]
    parameters = {"nu": levels, "tanks": torch.randint(3, 40, (2000,)), "g": torch.ones(2000)}
    prior = fitted(torch.randn(2000, 1), parameters, integers=["tanks"])
    found = draws(prior)[1]
    assert prior.size == 3
    assert prior.discrete
    assert torch.equal(found["nu"].unique(), levels.unique())
    assert float((found["nu"] == 0.02).float().mean()) == pytest.approx(0.5, abs=0.04)
    assert found["tanks"].unique().tolist() == list(range(3, 40))
    assert (found["g"] == 1).all()


def test_a_stationary_field_gets_its_spectrum_and_no_number_for_an_empty_mode():
    starts = EddyStarts()
    prior = fitted(fields(starts, 500), periodic=True)
    assert prior.fits
    assert prior.size < 600
    power = torch.fft.rfft2(draws(prior, 500)[0][:, 0], norm="ortho").abs().square().mean(0)
    exact = starts.mode_variance()
    assert ((power / exact)[exact > 1e-6].log().abs() < 0.3).all()


def test_a_large_field_makes_a_small_file():
    assert fitted(fields(MaternField(128), 48), periodic=True).size == 128**2 - 1


@pytest.mark.parametrize("kind", ["walls", "envelope", "low rank", "channels"])
def test_a_field_that_is_not_stationary_gets_its_covariance(kind):
    cells = torch.cartesian_prod(*[torch.linspace(0, 1, 10)] * 2)
    root = torch.linalg.cholesky((-torch.cdist(cells, cells) / 0.4).exp())
    if kind == "envelope":
        root = root * (0.1 + (cells[:, :1] - cells[:, 1:]).square())
    if kind == "low rank":
        root = torch.randn(100, 40)
    if kind == "channels":
        root = torch.cat([root, root.roll(1, 0) - 0.5 * root])
        root = torch.cat([root, 0.1 * torch.eye(200)], dim=1)
    mean = 5 * torch.randn(len(root))
    prior = fitted((mean + torch.randn(2000, root.shape[1]) @ root.T).view(2000, -1, 10, 10))
    assert prior.fits
    assert prior.size == min(root.shape)
    centre = prior.decode(torch.zeros(1, prior.size))[0].flatten()
    found = prior.decode(torch.eye(prior.size))[0].flatten(1) - centre
    exact = root @ root.T
    assert (centre - mean).norm() < 0.05 * exact.trace().sqrt()
    assert (found.T @ found - exact).norm() < 0.17 * exact.norm()


def test_land_gaps_and_constant_channels():
    field = fields(PowerLawField(16), 400)
    states = torch.cat([field, torch.full_like(field, 7)], dim=1)
    states[:, 0, 4:8, 5:9] = torch.nan
    states[:, 0][torch.rand(400, 16, 16) < 0.02] = torch.nan
    prior = fitted(states, periodic=True)
    drawn = draws(prior)[0]
    assert prior.size <= 256
    assert (drawn[:, 1] == 7).all()
    assert len(drawn[:, 0, 4:8, 5:9].unique()) == 1
    assert float(drawn[:, 0, 10:].std()) == pytest.approx(1, abs=0.08)
    torch.testing.assert_close(prior.decode(prior.encode(drawn[:4], {}))[0], drawn[:4])


def test_a_log_normal_parameter_field_under_a_known_state():
    logs, level = fields(PowerLawField(16), 500)[:, 0], torch.rand(500)
    conductivity = (0.5 * logs + level[:, None, None]).exp()
    prior = fitted(torch.ones(500, 1, 16, 16), {"k": conductivity, "level": level}, periodic=True)
    u = torch.randn(500, prior.size)
    states, found = prior.decode(u)
    assert prior.fits
    assert (states == 1).all()
    assert found["k"].shape == (500, 16, 16)
    assert float(found["k"].log().std() / conductivity.log().std()) == pytest.approx(1, abs=0.05)
    assert correlation(found["k"].log().mean((1, 2)), found["level"]) > 0.9
    assert (prior.encode(states, found) - u).abs().median() < 1e-3


def test_many_bounded_numbers_keep_their_bounds():
    found = draws(fitted(torch.rand(1000, 36) - 0.5))[0]
    assert found.abs().max() < 0.5
    assert float((found.abs() > 0.4).float().mean()) == pytest.approx(0.2, abs=0.02)


def filaments(cases):
    return Eddies(viscosity=0.002, substep=None, compiled=False).step(
        fields(EddyStarts(48), cases), 4
    )


def line_of_puffs(cases):
    places, widths, heights = torch.rand(3, cases, 1, 1)
    distances = (torch.arange(64) / 64 - places) / (0.06 + 0.06 * widths)
    return (0.5 + heights) * (-distances.square() / 2).exp()


@pytest.mark.parametrize(
    "drawn",
    [
        lambda: fields(PuffStarts(), 300),
        lambda: line_of_puffs(500),
        lambda: (8 * fields(EddyStarts(), 300)).tanh(),
        lambda: filaments(50),
        lambda: torch.rand(3, 2, 8, 8),
    ],
    ids=["puffs", "puffs on a line", "fronts", "filaments", "three cases"],
)
def test_what_is_far_from_gaussian_does_not_fit_and_stays_in_its_range(drawn):
    states = drawn()
    prior = fitted(states, periodic=True)
    found = draws(prior, 200)[0]
    assert not prior.fits
    assert states.min() <= found.min() < found.max() <= states.max()


@pytest.mark.parametrize("shape", [(1, 2), (2, 1), (3, 5), (3, 40), (3, 2, 6), (50, 1, 4, 4, 4)])
def test_any_small_data_gives_finite_draws_of_its_size(shape):
    states = 1e-20 * torch.randn(shape)
    prior = fitted(states, {"k": torch.rand(len(states))})
    found, parameters = draws(prior, 100)
    assert found.shape[1:] == shape[1:]
    assert prior.encode(found, parameters).isfinite().all()
    assert 0.3 < found.abs().mean() / states.abs().mean() < 3


def test_the_prior_of_another_model_is_refused():
    tensors = fitted(torch.randn(50, 1, 8, 8)).state_dict()
    with pytest.raises(smdp.SmdpError, match="stored prior"):
        smdp.Prior.restored(tensors, Layout([1, 4, 4], 1.0, 1))
