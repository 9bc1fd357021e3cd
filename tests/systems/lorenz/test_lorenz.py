import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from smdp.method.physics import Physics
from smdp.support.errors import SmdpError
from smdp.systems.lorenz import (
    AttractorStarts,
    FoldedEnergyScore,
    Lorenz,
    ModeImbalance,
    particle_filter,
)

MIRROR = torch.tensor([-1.0, -1.0, 1.0])


@pytest.fixture(scope="module")
def starts():
    return AttractorStarts().draw(range(1000), np.random.default_rng(0))[0]


def seeded():
    return torch.Generator().manual_seed(0)


def score(metric, samples, truth):
    metric.update(samples, truth)
    return metric.compute().item()


def test_steps_converge_to_the_equations_at_fourth_order(starts):
    def drift(t, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    start = starts[:1].double()
    exact = solve_ivp(drift, (0, 0.2), start[0], rtol=1e-12, atol=1e-12).y[:, -1]
    counts, errors = [8, 16, 32], []
    for count in counts:
        x = start
        for _ in range(count):
            x = Lorenz().step(x, 0.2 / count)
        errors.append(np.linalg.norm(x[0].numpy() - exact))
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-4, abs=0.4)
    assert np.linalg.norm(Lorenz().step(start, 0.2)[0].numpy() - exact) == pytest.approx(errors[0])


def test_the_reverse_step_undoes_a_frame_and_never_diverges(starts):
    physics = Lorenz()
    back = physics.reverse_step(physics.step(starts, 0.025), 0.025)
    torch.testing.assert_close(back, starts, atol=0.01, rtol=0)
    assert not physics.step(starts, -1.2).isfinite().all()
    assert physics.reverse_step(torch.cat([starts, 1e6 * starts]), 1.2).abs().max() < 100


def test_gradients_match_finite_differences():
    x = torch.tensor([[1.0, 2, 20], [0, 0, 38], [90, 0, 0]], dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: Lorenz().reverse_step(x, 0.05), x)


def test_starts_have_the_attractors_moments(starts):
    assert starts.mean(0).tolist() == pytest.approx([0, 0, 23.5], abs=1)
    assert starts.std(0).tolist() == pytest.approx([7.9, 9.0, 8.6], abs=0.7)


def test_the_folded_energy_score_by_hand_and_under_mirroring():
    samples, truth = torch.tensor([[[3.0, 0, 0]], [[0, -4, 0]]]), torch.zeros(1, 3)
    assert score(FoldedEnergyScore(), samples, truth) == pytest.approx((3 + 4) / 2 - 5 / 2)
    samples, truth = torch.randn(2, 5, 7, 3, generator=seeded())
    plain = score(FoldedEnergyScore(), samples, truth[0])
    samples[::2] *= MIRROR
    assert score(FoldedEnergyScore(), samples, truth[0] * MIRROR) == pytest.approx(plain)


def test_the_energy_score_does_not_depend_on_the_number_of_samples():
    x = torch.randn(17, 2000, 3, generator=seeded())
    few, many = (score(FoldedEnergyScore(), x[1 : 1 + M], x[0]) for M in (2, 16))
    assert few == pytest.approx(many, rel=0.05)


def test_imbalance_is_measured_within_each_case():
    signs = torch.tensor([[1, -1, 1], [1, -1, 1], [1, -1, -1], [1, -1, -1]])
    samples = signs[..., None] * torch.tensor([2.0, -1, 0])
    assert score(ModeImbalance(), samples, samples[0]) == pytest.approx((0.5 + 0.5 + 0) / 3)


def test_the_filter_finds_a_linear_systems_exact_posterior():
    class Decay(Physics):  # With unit noise, its stationary variance is 1 / (1 − 0.8²).
        def step(self, x, dt):
            return 0.8 * x

    seen = torch.full((2, 3, 3), torch.nan)
    seen[0, 0, 0], seen[0, 2, 0] = 1.0, 2.0
    samples = particle_filter(Decay(1.0, 1.0), seen, 1.5, 4000, seeded(), particles=6000)
    prior, later = 1 / 0.36, 1.5**2 + 1 + 0.8**2
    variance = 1 / (1 / prior + 1 / 1.5**2 + 0.64**2 / later)
    mean = variance * (1.0 / 1.5**2 + 0.64 * 2.0 / later)
    expected = torch.tensor([[[mean, 0, 0], [0, 0, 0]], [[variance, prior, prior], [prior] * 3]])
    torch.testing.assert_close(samples.mean(0), expected[0], atol=0.12, rtol=0)
    torch.testing.assert_close(samples.var(0), expected[1], atol=0, rtol=0.1)


def test_from_z_alone_the_filter_finds_both_modes(starts):
    physics, generator, x = Lorenz(), seeded(), starts[:4]
    seen = torch.full((4, 49, 3), torch.nan)
    for frame in range(49):
        if frame % 4 == 0:
            seen[:, frame, 2] = x[:, 2] + 0.86 * torch.randn(4, generator=generator)
        x = physics.step(x, 0.025) + 0.025**0.5 * torch.randn(4, 3, generator=generator)
    samples = particle_filter(physics, seen, 0.86, 64, generator, particles=3000)
    with pytest.warns(UserWarning, match="too narrow"):
        particle_filter(physics, seen[:1], 1e-3, 1, seeded(), particles=100)
    blind = starts[4:260].view(64, 4, 3)
    error, blind_error = (score(FoldedEnergyScore(), s, starts[:4]) for s in (samples, blind))
    assert error < 0.25 * blind_error
    assert score(ModeImbalance(), samples, starts[:4]) < 0.25


def test_bad_input_is_named():
    with pytest.raises(SmdpError, match=r"\(cases, 3\)"):
        Lorenz().step(torch.zeros(2, 3, 1), 0.025)
    with pytest.raises(SmdpError, match=r"\(M, cases, 3\)"):
        ModeImbalance().update(torch.zeros(2, 1, 1), torch.zeros(1, 1))
    with pytest.raises(SmdpError, match=r"\(cases, frames, 3\)"):
        particle_filter(Lorenz(), torch.zeros(2, 3), 1.0, 1, seeded())
    with pytest.raises(SmdpError, match="positive sigma"):
        particle_filter(Lorenz(), torch.zeros(1, 2, 3), 0.0, 1, seeded())
