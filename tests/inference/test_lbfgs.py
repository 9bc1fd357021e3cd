import torch

from smdp.inference.lbfgs import BatchedLBFGS


def minimised(cost, start, iterations):
    """The search, and its costs after each iteration."""

    def evaluate(u):
        costs = cost(u := u.detach().requires_grad_())
        return costs.detach(), torch.autograd.grad(costs.sum(), u)[0]

    search, costs = BatchedLBFGS(evaluate, start, start.new_zeros(len(start))), []
    for _ in range(iterations):
        search.step()
        costs.append(search.cost.flatten())
    return search.u, torch.stack(costs)


def rosenbrock(u):
    return (1 - u[:, 0]) ** 2 + 100 * (u[:, 1] - u[:, 0] ** 2) ** 2


STARTS = 1.5 * torch.randn(8, 2, generator=torch.Generator().manual_seed(0)).double()


def test_it_follows_a_curved_valley_and_never_climbs():
    u, costs = minimised(rosenbrock, STARTS, 150)
    torch.testing.assert_close(u, torch.ones_like(u), atol=1e-4, rtol=0)
    assert (costs.diff(dim=0) <= 0).all()


def test_a_case_does_not_depend_on_its_batch():
    alone = minimised(rosenbrock, STARTS[3:4], 10)[0]
    torch.testing.assert_close(minimised(rosenbrock, STARTS, 10)[0][3:4], alone)


def test_it_steps_back_from_nan_and_leaves_a_hopeless_or_solved_case_alone():
    start = torch.tensor([[9.0], [-1.0], [1.0]]).double()
    u, _ = minimised(lambda u: (u - u.log())[:, 0] + 50, start, 30)
    torch.testing.assert_close(u, torch.tensor([[1.0], [-1.0], [1.0]]).double(), atol=1e-4, rtol=0)


def test_the_rows_that_are_kept_go_on_as_before():
    def evaluate(u):
        costs = rosenbrock(u := u.detach().requires_grad_())
        return costs.detach(), torch.autograd.grad(costs.sum(), u)[0]

    search, rows = BatchedLBFGS(evaluate, STARTS, STARTS.new_zeros(8)), torch.tensor([5, 2])
    search.run(5)
    search.keep(rows, evaluate)
    search.run(5)
    torch.testing.assert_close(search.u, minimised(rosenbrock, STARTS, 10)[0][rows])
