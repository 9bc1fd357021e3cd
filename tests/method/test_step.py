import pytest
import torch

X, T, Z = torch.tensor([[2.0]]), torch.tensor([0.4]), torch.tensor([[0.3]])
R = 1.05  # one reverse step of the physics multiplies by 1 + λΔt


@pytest.mark.parametrize(
    ("update", "expected"),
    [
        ("joint", 2 * R + 0.3 + 0.2 * (2**2 + 0.4)),
        ("separate", 2 * R + 0.3 + 0.2 * ((2 * R + 0.3) ** 2 + 0.4)),
        ("score_only", 2 + 0.3 + 0.2 * (2**2 + 0.4)),
        ("direct", 0.3 + 0.2 * (2**2 + 0.4)),
    ],
)
def test_each_update_follows_its_equation(affine_model, update, expected):
    step = affine_model(lambda x, t: x**2 + t, update=update).reverse_step(None)
    assert step(X, T, 1, C=2.0, kick=Z).item() == pytest.approx(expected)


def test_a_stride_takes_several_solver_steps_to_one_call_of_the_net(affine_model):
    times = []
    model = affine_model(lambda x, t: times.append(t.item()) or x * 0 + 1, stride=2)
    assert model.invert(X).mean.item() == pytest.approx((2 * R**2 + 0.2) * R**2 + 0.2)
    assert times == pytest.approx([0.4, 0.2])


def test_the_net_can_see_the_state_before_the_physics(affine_model):
    model = affine_model(lambda x, t: x[:, :1] - x[:, 1:], update="separate", sees_before=True)
    assert model.reverse_step(None)(X, T, 1).item() == pytest.approx(2 * R + 0.1 * (2 * R - 2))


def test_a_forward_window_subtracts_the_same_correction(affine_model):
    step = affine_model(lambda x, t: x**2).reverse_step(None)
    assert step.forward_in_time(X, T, 1).item() == pytest.approx(2 * 0.95 - 0.1 * 4)


def test_physics_only_never_calls_the_net(affine_model):
    model = affine_model(lambda x, t: pytest.fail("The net was called."))
    assert model.invert(X, "physics_only").mean.item() == pytest.approx(2 * R**4)
