"""Methods that raise: far from any path, on it, and for lack of memory."""

import pytest
import torch
from commands import quietly

from fourier_ocp import Box, InputError, Problem, solve
from fourier_ocp.problems.model import Model


class Coupled(Problem):
    states, controls, horizon = ("a", "b"), ("u", "w"), 2.0
    initial = Box(a=(0.5, 1.0), b=1.0)

    def __init__(self, solve=torch.linalg.solve):
        self._solve = solve

    def dynamics(self, t, x, u, p):
        return self._solve(torch.eye(2, dtype=x.dtype) + x[..., :, None] * x[..., None, :], x[..., None])[..., 0] + u

    def running_cost(self, t, x, u, p):
        return (x.square() + u.square()).sum(-1)


class Fenced(Coupled):
    def dynamics(self, t, x, u, p):
        if (x[..., 0] > 2).any():
            raise ValueError("beyond the fence")
        return u

    def terminal_constraints(self, t, x, p):
        return x[..., :1] - 3


@pytest.mark.parametrize("engine", ["native", "torch"])
def test_a_solve_that_is_singular_only_far_away_is_no_obstacle(engine):
    found = solve(Coupled(), engine=engine)
    expected = solve(Coupled(lambda matrix, right: torch.linalg.solve_ex(matrix, right)[0]))
    assert found.cost([0.7, 1]) == pytest.approx(expected.cost([0.7, 1]), rel=1e-5)
    assert (found.status, found.metrics["engine"]) == ("converged", engine)


def test_only_the_points_that_raise_get_nan_and_the_others_keep_their_slopes():
    model, x = Model(Coupled()), torch.rand(7, 30, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    t, p, wild = x[..., 0], x[..., :0], torch.arange(210).view(7, 30) % 17 == 3
    expected = model.dynamics(t, x.requires_grad_(), x, p)
    found = model.dynamics(t, torch.where(wild[..., None], 1e12, x), x, p)
    assert torch.equal(found.isnan().all(-1), wild)
    torch.testing.assert_close(*(torch.autograd.grad(each[~wild].sum(), x) for each in (found, expected)))


def test_an_error_on_the_only_way_is_named():
    try:
        solution = quietly(Fenced(), M=2, N=1, search={"seconds": 5})
        assert solution.status != "converged"
        message = solution.message
    except InputError as error:
        message = str(error)
    assert "Fenced.dynamics raised ValueError: beyond the fence" in message


@pytest.mark.parametrize("calls", [0, 80])
def test_a_lack_of_memory_is_not_blamed_on_the_method(calls):
    left = iter(range(calls))

    def hungry(matrix, right):
        if next(left, None) is None:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB.")
        return right

    with pytest.raises(torch.OutOfMemoryError) as caught:
        solve(Coupled(hungry), engine="torch")
    assert "data.batch_size" in caught.value.__notes__[0]


def test_a_method_that_stops_working_everywhere_is_named():
    left = iter(range(80))
    with pytest.raises(InputError, match=r"Coupled\.dynamics raised IndexError"):
        solve(Coupled(lambda matrix, right: [right][next(left, None) is None]), engine="torch")
