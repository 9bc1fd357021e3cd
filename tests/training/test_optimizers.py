import pytest
import torch

from smdp.training.optimizers import OptimizerSettings, orthogonalize


@pytest.mark.parametrize("shape", [(16, 40), (40, 16)])
def test_orthogonalize_keeps_the_directions_and_levels_their_sizes(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    u, _, vh = torch.linalg.svd(matrix, full_matrices=False)
    core = u.T @ orthogonalize(matrix) @ vh.T
    assert ((core.diag() > 0.6) & (core.diag() < 1.25)).all()
    assert (core - core.diag().diag()).abs().max() < 0.1


@pytest.mark.parametrize("name", ["adam", "muon"])
def test_matrices_and_biases_both_converge(name):
    torch.manual_seed(0)
    student, teacher, x = torch.nn.Linear(16, 16), torch.nn.Linear(16, 16), torch.randn(64, 16)
    optimizer = OptimizerSettings(name).create(student)
    for step in range(200):
        for group in optimizer.param_groups:
            group["lr"] = 0.03 * (1 - step / 200)
        optimizer.zero_grad()
        (student(x) - teacher(x)).square().mean().backward()
        optimizer.step()
    torch.testing.assert_close(student.state_dict(), teacher.state_dict(), atol=0.02, rtol=0)
