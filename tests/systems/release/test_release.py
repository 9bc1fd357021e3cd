"""The release: its solver against the closed form, its data, and its reference posterior."""

import numpy as np
import pytest
from omegaconf import OmegaConf
from running import cases, config

import smdp
from smdp.cli.datasets import open_data
from smdp.cli.recipe import Recipe
from smdp.support.specs import build, describe
from smdp.systems.release import Release, concentration, reference_posterior, step
from smdp.systems.release.puffs import initial_fields, parameters_at, puffs_at

CELLS = np.arange(32) / 32


def prior(count, rng):
    puffs = puffs_at(rng.random((count, 2, 4)), rng.random(count) < 0.5)
    return puffs, parameters_at(rng.random((count, 3)))


def test_the_solver_and_the_closed_form_agree():
    puffs, parameters = prior(6, np.random.default_rng(0))
    x, y = (axis.ravel() for axis in np.meshgrid(CELLS, CELLS, indexing="ij"))
    named = dict(zip(["kappa", "u", "v"], parameters.T, strict=True))
    states = smdp.simulate(Release(), initial_fields(puffs, 32), 9, named)["state"].values
    for frame in (0, 3, 8):
        exact = concentration(puffs, parameters, np.full(len(x), frame / 8), x, y)
        assert np.allclose(states[:, frame].reshape(6, -1), exact, atol=1e-6)
    assert np.allclose(step(states[2, 0], 1.0, *parameters[2]), states[2, 8], atol=1e-12)


def test_a_model_file_rebuilds_the_solver_without_trust():
    assert build(describe(Release(0.25)), smdp.Physics, trust_code=False).dt == 0.25


def test_the_data_carries_each_case_s_parameters():
    settings = config("train", "dataset=release", "solver=release", *cases(120, 3, 3))
    data, _ = open_data(Recipe(OmegaConf.to_container(settings)))
    splits = data.splits
    assert data.periodic == [True, True]
    train = splits.get("train")
    drawn = train.contexts_of(range(120))[..., 0, 0]
    assert train.shape == (120, 9, 1, 32, 32) and list(splits.parameters) == ["kappa", "u", "v"]
    assert list(splits.parameters.values()) == np.transpose([drawn.min(0), drawn.max(0)]).tolist()
    assert splits.coordinates == {"x": CELLS.tolist(), "y": CELLS.tolist()}
    assert np.allclose(step(train.read(110)[0], 1.0, *drawn[110]), train.read(110)[8], atol=1e-5)


def test_the_reference_posterior_agrees_with_importance_sampling():
    rng = np.random.default_rng(1)
    t, x, y = rng.uniform(0.25, 1, 24), rng.random(24), rng.random(24)
    truth = np.array([[[0.3, 0.4, 0.12, 1.4], [0.7, 0.8, 0.1, 0.0]]]), np.array([[2e-3, 0.2, -0.1]])
    value = concentration(*truth, t, x, y)[0] + 0.15 * rng.normal(size=24)
    puffs, parameters = prior(150_000, rng)
    residuals = (concentration(puffs, parameters, t, x, y) - value) / 0.15
    weights = np.exp(-0.5 * np.square(residuals).sum(1))
    likely = rng.choice(len(weights), 4000, p=weights / weights.sum())
    assert 500 < weights.sum() ** 2 / np.square(weights).sum() < 5000  # Informative, yet enough.

    found = reference_posterior(t, x, y, value, 0.15)
    assert found.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.15)
    ours = np.transpose(list(found.parameters.values()))
    residuals = (concentration(found.puffs, ours, t, x, y) - value) / 0.15
    assert np.allclose(found.misfit, np.sqrt(np.square(residuals).mean(1)), atol=1e-4)
    two = [(its[:, 1, 3] > 0).mean() for its in (found.puffs, puffs[likely])]
    assert two[0] == pytest.approx(two[1], abs=0.05)
    fields = initial_fields(puffs[likely], 32)
    assert np.abs(found.fields.mean(0) - fields.mean(0)).max() < 0.05
    theirs = parameters[likely]
    assert (np.abs(ours.mean(0) - theirs.mean(0)) < 0.15 * theirs.std(0)).all()
    assert np.allclose(ours.std(0), theirs.std(0), rtol=0.1)


def test_the_reference_posterior_says_when_it_cannot_be_trusted():
    t, x = np.full(8, 0.5), np.arange(8) / 8
    with pytest.warns(UserWarning, match="two halves differ"):
        reference_posterior(t, x, x, x * (1 - x), 0.1, particles=10)
    with pytest.warns(UserWarning, match="no release explains"):
        assert reference_posterior(t, x, x, np.full(8, -1), 0.1, particles=100).degenerate
    with pytest.raises(smdp.SmdpError, match="Reading 0"):
        reference_posterior(t, x, x, x, sigma=x)
