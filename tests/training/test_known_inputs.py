"""What is known of a case enters its prior, and what no correction can serve is refused."""

import pytest
import torch

import smdp

SPREAD = 0.1  # of the state, given the parameter
SIGMA = 0.5
SEEN = smdp.Observation(sigma=SIGMA)
WIDTH = (SPREAD**-2 + SIGMA**-2) ** -0.5
NOISE = smdp.Observation(sigma={"low": 0.05, "high": 0.2})


class Still(smdp.Physics):
    def step(self, x, dt):
        return x + 0


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fitted(starts, parameters=None, context=None, observation=SEEN, **options):
    data = smdp.simulate(Still(), starts, 2, parameters, context)
    return smdp.fit(data, Still(), observation=observation, max_steps=0, **options)


@pytest.mark.parametrize(
    ("shape", "law", "correct"),
    [
        ((2,), torch.randn, None),
        ((1, 40), torch.rand, None),
        ((1, 40), torch.rand, smdp.ESMDA()),
        ((1, 40), lambda cases: torch.randint(3, (cases,)) / 2, None),
    ],
    ids=["smc", "rml", "es_mda", "discrete"],
)
def test_the_posterior_is_exact_given_a_known_parameter(shape, law, correct):
    k = law(2000)
    level = k.view(-1, *[1] * len(shape))
    fitted(level + SPREAD * torch.randn(2000, *shape), {"k": k}).save("model")
    model = smdp.load("model", physics=Still())
    known = torch.tensor([0.5, 1.0]) * k.max().clamp(max=1)
    level = known.view(-1, *[1] * len(shape))
    y = level + SIGMA * torch.randn(2, *shape)
    exact = WIDTH**2 * (level / SPREAD**2 + y / SIGMA**2)
    result = model.invert(y, samples=200, seed=0, parameters={"k": known}, correct=correct)
    assert model.prior.fits
    assert float(result.std.mean()) == pytest.approx(WIDTH, rel=0.1)
    assert (result.mean - exact).square().mean().sqrt() < 0.25 * WIDTH


@pytest.mark.parametrize(
    ("levels", "lacking"), [(1000, 1.15), (3, 0.25)], ids=["beyond", "between"]
)
def test_a_known_value_that_training_lacked_is_warned_of(levels, lacking):
    k = torch.randint(levels, (500,)) / (levels - 1)
    model = fitted(k[:, None] + SPREAD * torch.randn(500, 1), {"k": k})
    with pytest.warns(UserWarning, match="depend on k, and 1 of 4 cases"):
        model.invert(torch.ones(4, 1), samples=2, parameters={"k": [0, 0.5, 1, lacking]})


def test_an_unknown_parameter_follows_a_known_one():
    known = torch.randn(2000)
    parameters = {"a": known, "b": known + SPREAD * torch.randn(2000)}
    model = fitted(torch.randn(2000, 1), parameters, unknown=["b"])
    found = model.invert(torch.zeros(1, 1), samples=300, seed=0, parameters={"a": 1.0})
    assert float(found.parameters["b"].mean()) == pytest.approx(1, abs=0.03)
    assert float(found.parameters["b"].std()) == pytest.approx(SPREAD, rel=0.15)


def test_a_known_input_that_says_nothing_takes_no_number():
    model = fitted(torch.randn(500, 1, 4), {"k": torch.rand(500)}, torch.randn(500, 1, 4))
    assert model.prior.size == 4
    assert model.prior.fits


def test_a_state_that_follows_a_known_field_is_warned_of():
    background = torch.randn(500, 1, 40)
    with pytest.warns(UserWarning, match="depend on a known field"):
        assert not fitted(background + torch.randn(500, 1, 40), context=background).prior.fits


def test_a_model_that_could_not_answer_is_refused():
    with pytest.raises(smdp.SmdpError, match=r"only SMC honours an unknown sigma.*correct=True"):
        fitted(torch.randn(300, 1, 80), observation=NOISE, unknown=["sigma"])
    with pytest.raises(smdp.SmdpError, match=r"rml cannot serve.*sigma is unknown"):
        fitted(torch.randn(300, 1), observation=NOISE, unknown=["sigma"], correct=smdp.RML())


@pytest.mark.parametrize(("sigma", "side"), [(0.02, "lower"), (0.26, "upper")])
def test_an_unknown_noise_beyond_its_prior_is_named(sigma, side):
    repeated = smdp.Operator(lambda x: x.expand(-1, 200), NOISE.sigma)
    model = fitted(torch.randn(300, 1), observation=repeated, unknown=["sigma"])
    with pytest.warns(smdp.SuspectWarning, match=f"sigma pile up at the {side} bound"):
        model.invert(sigma * torch.randn(1, 200), samples=64, seed=0)
