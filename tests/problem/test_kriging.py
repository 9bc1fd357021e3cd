"""Kriging against the Gaussian conditional mean, written out with matrices."""

import itertools

import pytest
import torch

from smdp.problem import kriging as solver
from smdp.problem.covariance import Covariance
from smdp.problem.modes import Modes


def covariance(grid, periodic, length):
    """A kernel exp(−distance / length) on the padded grid, and its matrix on the grid."""
    modes = Modes(grid, periodic)
    lags = [torch.fft.fftfreq(n, 1 / n, dtype=torch.float64) for n in modes.padded]
    kernel = torch.exp(-torch.stack(torch.meshgrid(*lags, indexing="ij")).norm(dim=0) / length)
    power = torch.fft.rfftn(kernel).real.clamp(min=0)
    kernel = torch.fft.irfftn(power, modes.padded)
    cells = torch.tensor(list(itertools.product(*map(range, grid))))
    return (
        lambda y, power, sigma: Covariance(modes, power).krige(y, sigma),
        power,
        kernel[tuple((cells[:, None] - cells).unbind(-1))],
    )


def exact(K, y, sigma):
    seen = ~y.flatten().isnan()
    system = K[seen][:, seen] + sigma**2 * torch.eye(int(seen.sum()))
    return (K[:, seen] @ torch.linalg.solve(system, y.flatten()[seen])).view_as(y)


@pytest.mark.parametrize(
    ("grid", "periodic", "points"),
    [
        ((20,), (True,), 5),
        ((20,), (False,), 5),
        ((9, 12), (True, False), 30),
        ((4, 5, 6), (False, True, True), 25),
        ((32, 30), (True, True), 800),
        ((32, 30), (False, False), 800),
    ],
)
def test_it_is_the_conditional_mean(grid, periodic, points):
    kriging, power, K = covariance(grid, periodic, 2.0)
    generator = torch.Generator().manual_seed(0)
    y = torch.randn(3, len(K), generator=generator, dtype=torch.float64)
    for row, count in zip(y, (points, points - 3, 0), strict=True):
        row[torch.randperm(len(K), generator=generator)[count:]] = torch.nan
    y, sigma = y.view(3, *grid), torch.tensor([0.1, 0.5, 0.1], dtype=torch.float64)
    expected = torch.stack([exact(K, row, s) for row, s in zip(y, sigma, strict=True)])
    torch.testing.assert_close(kriging(y, power, sigma), expected, atol=0.01, rtol=0)
    torch.testing.assert_close(kriging(y[1:2], power, sigma[1:2]), kriging(y, power, sigma)[1:2])


def test_a_lattice_and_a_whole_field():
    kriging, power, K = covariance((54, 54), (True, True), 3.0)
    whole = torch.randn(54, 54, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    lattice = torch.full_like(whole, torch.nan)
    lattice[::2, ::2] = whole[::2, ::2]
    sigma = torch.tensor(0.3)
    torch.testing.assert_close(
        kriging(lattice, power, sigma), exact(K, lattice, 0.3), atol=1e-3, rtol=0
    )
    torch.testing.assert_close(
        kriging(whole, power, sigma), exact(K, whole, 0.3), atol=1e-6, rtol=0
    )
    assert torch.equal(kriging(whole, power, 0 * sigma), whole)


def test_the_ends_of_an_open_axis_do_not_see_each_other():
    y = torch.full((30,), torch.nan, dtype=torch.float64)
    y[0] = 1
    for wraps, far_end in ((True, 0.607), (False, 0)):
        kriging, power, _ = covariance((30,), (wraps,), 2.0)
        assert kriging(y, power, torch.tensor(0.0))[-1] == pytest.approx(far_end, abs=1e-3)


def smooth_field(holes):
    """A smooth field in float32 with these holes, whose matrix has a condition of about 1e7."""
    modes, generator = Modes.wrapped((48, 48)), torch.Generator().manual_seed(0)
    covariance = Covariance(modes, 1e3 * (1 + (modes.wavenumbers() / 3) ** 2) ** -4)
    x = covariance.colour(torch.randn(1, 48, 48, generator=generator))
    seen = torch.rand(x.shape, generator=generator) < 0.4
    if holes == "cloud":
        seen = torch.ones_like(seen)
        seen[:, 10:24, 8:26] = False
    return covariance, x, x.where(seen, torch.nan)


@pytest.mark.parametrize("holes", ["scattered", "cloud"])
def test_many_values_without_noise_give_the_answer_of_the_dense_solve(holes, monkeypatch):
    covariance, x, y = smooth_field(holes)
    found = covariance.krige(y, torch.tensor(0.0))
    monkeypatch.setattr(solver, "_MOST_DENSE", 2100)
    monkeypatch.setattr(solver, "_MATRIX_VALUES", 2**23)
    in_double = Covariance(covariance.modes, covariance.power.double())
    dense = in_double.krige(y.double(), torch.tensor(0.0))
    assert (found - dense).norm() < 0.005 * x.norm()


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    covariance, _, y = smooth_field("scattered")
    monkeypatch.setattr(solver, "_MOST_ITERATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge"):
        covariance.krige(y, torch.tensor(0.0))
