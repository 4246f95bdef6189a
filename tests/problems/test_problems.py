"""What a user's mistakes get."""

import math
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from fourier_ocp import Box, Free, InputError, Problem, Simplex, load, solve


class Sound(Problem):
    states = ("x", "v")
    controls = ("u",)
    horizon = 2.0
    initial = Box(x=(1.0, 2.0), v=0.0)

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u], -1)

    def running_cost(self, t, x, u, p):
        return x.square().sum(-1) + u.square().sum(-1)


def changed(**attributes):
    return type("Mine", (Sound,), attributes)()


def in_place(self, t, x, u, p):
    x[..., 0] += 1
    return x


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"dynamics": lambda s, t, x, u, p: u}, r"Mine.dynamics returned shape \[2, 13, 1\].*\[2, 13, 2\]"),
        ({"dynamics": lambda s, t, x, u, p: torch.stack([x[..., 1], u[..., 0]])}, "Mine.dynamics returned shape"),
        ({"dynamics": lambda s, t, x, u, p: [x[..., 1], u[..., 0]]}, "must return a tensor, not list"),
        ({"dynamics": lambda s, t, x, u, p: np.sin(x)}, "Mine.dynamics failed.*torch.sin"),
        ({"dynamics": lambda s, t, x, u, p: x * math.sin(t)}, "Mine.dynamics failed.*torch for math"),
        ({"dynamics": lambda s, t, x, u, p: x @ torch.eye(2) + u}, "Mine.dynamics failed.*float64"),
        ({"dynamics": lambda s, t, x, u, p: (x + u).float()}, "returned torch.float32"),
        ({"dynamics": lambda s, t, x, u, p: x / x.norm() + u}, "Mine.dynamics.*mixes points"),
        ({"dynamics": lambda s, t, x, u, p: x.detach() + u}, "depends on x, but its derivative does not"),
        ({"dynamics": in_place}, "Mine.dynamics.*(in place|in-place)"),
        ({"running_cost": lambda s, t, x, u, p: u**2}, "Mine.running_cost returned shape.*Sum over the last axis"),
        (
            {"running_cost": lambda s, t, x, u, p: (-x[..., 0]).log()},
            "running_cost has a non-finite value at t=0, x=.*bounds",
        ),
        ({"terminal_constraints": lambda s, t, x, p: x[..., 0]}, "Mine.terminal_constraints returned shape"),
        ({"guess": lambda s, t, x0, p: x0}, r"Mine.guess must return a pair"),
        ({"running_cost": None}, "must define: running_cost or terminal_cost"),
        ({"controls": "u"}, "with its comma"),
        ({"controls": ("x",)}, "repeated"),
        ({"horizon": -1.0}, "horizon must be positive"),
        ({"initial": Box(x=1.0)}, "initial must give every state"),
        ({"initial": Simplex(0.5)}, "is empty"),
        ({"bounds": {"w": (0, 1)}}, "bounds names 'w'"),
        ({"bounds": {"u": (1, 0)}}, "is empty"),
        ({"bounds": {"x": (None, 1.5)}}, "initial values of x, 1 to 2, lie outside its bounds"),
    ],
)
def test_a_mistake_is_named(attributes, message):
    with pytest.raises(InputError, match=message):
        solve(changed(**attributes))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(x=(2, 1)), "is empty"),
        (lambda: Box(x=(0, math.inf)), "finite number"),
        (lambda: Box(x=(0, 1, 2)), "a number or a pair"),
        (lambda: Free(5.0, 0.5, 2.0), "low ≤ guess ≤ high"),
        (lambda: solve(Sound), "not the class"),
        (lambda: solve(Sound(), M=0), "basis.M must be a whole number"),
        (lambda: solve(Sound(), N=[2, 2]), "one for each of the axes"),
        (lambda: solve(Sound(), tol=0), "tol must be"),
        (lambda: solve(Sound(), tolerance=1), "Bad setting tolerance"),
        (lambda: solve(Sound(), method="paper", optimizer="newton"), "Use optimizer=lbfgs"),
    ],
)
def test_a_bad_value_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_methods_may_use_view_and_refuse_values_that_blew_up():
    def dynamics(self, t, x, u, p):
        mass = (2 + x.view(-1, 2)[:, 0].cos()).view(*t.shape, 1, 1)
        push = torch.cholesky_solve(u[..., None], torch.linalg.cholesky(mass))[..., 0]
        return torch.cat([x[..., 1:], push + x[..., 1:] ** 2], -1)

    def plain(self, t, x, u, p):
        return torch.cat([x[..., 1:], u / (2 + x[..., :1].cos()) + x[..., 1:] ** 2], -1)

    costs = [solve(changed(dynamics=method)).cost([1.5, 0]) for method in (dynamics, plain)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-8)


def test_a_root_at_zero_is_handled():
    def with_drag(size):
        return changed(dynamics=lambda s, t, x, u, p: torch.cat([x[..., 1:], u - x[..., 1:] * size(x[..., 1:])], -1))

    rooted, smooth = (solve(with_drag(size), tol=1e-3) for size in (lambda v: v.square().sqrt(), torch.abs))
    assert rooted.cost([1.5, 0]) == pytest.approx(smooth.cost([1.5, 0]), rel=1e-5)


def at_rest(self, t, x, p):
    return x


def above(self, t, x, u, p):
    return -x[..., :1]


@pytest.mark.parametrize(
    ("attributes", "meant"),
    [
        ({"terminal_constraint": at_rest}, "terminal_constraints"),
        ({"path_constrains": above}, "path_constraints"),
        ({"constraints": above}, "path_constraints"),
        ({"constraints": at_rest}, "terminal_constraints"),
        ({"final_cost": at_rest}, "terminal_cost"),
        ({"terminalCost": at_rest}, "terminal_cost"),
        ({"running_cost": None, "stage_cost": above}, "running_cost"),
        ({"initial_guess": at_rest}, "guess"),
        ({"bound": {"u": (-1, 1)}}, "bounds"),
        ({"params": Box(k=(1, 2))}, "parameters"),
        ({"breakpoints": (0.5,)}, "breaks"),
    ],
)
def test_a_misnamed_attribute_is_not_ignored(attributes, meant):
    with pytest.raises(InputError, match=f"Mine.{list(attributes)[-1]} would be ignored. Did you mean {meant}"):
        solve(changed(**attributes))


def test_a_users_own_attributes_stay_legal():
    def running_cost(self, t, x, u, p):
        return self.final_cost(t, x, p).square().sum(-1) + u[..., 0] ** 2

    own = {"mass": 2.0, "gain": 3, "name": "cart", "T": 2.0, "bound": 5.0, "params": {"k": 1}, "force": above}
    assert solve(changed(**own, final_cost=at_rest, running_cost=running_cost)).status == "converged"


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        # Nothing of the first shows near the start, where v is zero.
        (
            {"dynamics": lambda s, t, x, u, p: torch.cat([x[..., 1:], u - x[..., 1:] - x[..., 1:].detach() ** 3], -1)},
            "dynamics.* by v",
        ),
        (
            {
                "running_cost": lambda s, t, x, u, p: (
                    u[..., 0] ** 2 + x[..., 0] + torch.from_numpy(np.sin(x.detach().numpy()[..., 0]))
                )
            },
            "running_cost.* by x",
        ),
        (
            {"terminal_constraints": lambda s, t, x, p: x + x.detach()},
            "terminal_constraints.* by x it is 1 where differences give 2",
        ),
    ],
)
def test_a_gradient_that_is_partly_lost_is_named(attributes, message):
    with pytest.raises(InputError, match=f"Mine.{message}.*Remove .detach"):
        solve(changed(**attributes))


@pytest.mark.filterwarnings("ignore:Using torch.cross without")
def test_mixing_that_shows_only_for_three_members_is_named():
    body = {"states": ("a", "b", "c"), "initial": Box(a=1.0, b=0.5, c=0.2)}
    with pytest.raises(InputError, match=r"Mine\.dynamics.*mixes points.*dim=-1"):
        solve(changed(**body, dynamics=lambda s, t, x, u, p: torch.cross(x, x.square()) + u))


def test_a_problem_that_changed_is_not_mixed_with_its_solution(tmp_path):
    problem = changed(weight=1.0, running_cost=lambda s, t, x, u, p: s.weight * x[..., 0] ** 2 + u[..., 0] ** 2)
    solution = solve(problem)
    path = solution.save(tmp_path)
    assert load(path, problem=type(problem)()).refine([1.5, 0]).status == ["converged"]
    problem.weight = 5.0
    for mixed, part in ((solution, "running_cost"), (load(path, changed(bounds={"u": (-1, 1)})), "bounds")):
        with pytest.raises(InputError, match=f"Mine's {part} changed since it was solved"):
            mixed.refine([1.5, 0])


@pytest.mark.parametrize(
    ("change", "part"),
    [
        (lambda problem, outside: problem.weight.mul_(2), "running_cost"),
        (lambda problem, outside: outside.append(1.0), "running_cost"),
        (lambda problem, outside: setattr(type(problem), "horizon", 7.0), "horizon"),
        (lambda problem, outside: problem.bounds.update(u=(-1, 1)), "bounds"),
        (lambda problem, outside: setattr(type(problem), "terminal_cost", lambda s, t, x, p: t), "terminal_cost"),
    ],
)
def test_a_change_of_any_kind_is_noticed_between_two_refinements(change, part):
    outside = [1.0]

    def cost(self, t, x, u, p):
        return self.weight * x[..., 0] ** 2 + sum(outside) * u[..., 0] ** 2

    problem = changed(weight=torch.ones((), dtype=torch.float64), bounds={}, running_cost=cost)
    solution = solve(problem)
    assert solution.refine([1.5, 0], check=False).status == ["converged"]
    change(problem, outside)
    for _ in range(2):
        with pytest.raises(InputError, match=f"Mine's {part} changed since it was solved"):
            solution.refine([1.5, 0], check=False)


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
        assert torch.get_default_dtype() == dtype
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "mode",
    [
        torch.inference_mode,
        torch.no_grad,
        partial(torch.autocast, "cpu"),
        *(partial(default_dtype, d) for d in (torch.float64, torch.bfloat16)),
    ],
)
def test_torchs_modes_do_not_change_the_answer(mode):
    def answers():
        def running_cost(self, t, x, u, p):
            """Both constants would lose digits in half precision."""
            weight = torch.full((1, 1), 1.01) @ torch.full((1, 1), 0.37)
            return weight[0, 0] * x[..., 0] ** 4 + torch.where(t < 9, 0.1, 1) * u[..., 0] ** 2

        solution = solve(changed(running_cost=running_cost))
        return solution.cost([1.5, 0]), float(solution.refine(torch.tensor([1.5, 0], dtype=torch.float64)).cost())

    with mode():
        found = answers()
    assert found == pytest.approx(answers(), rel=1e-7)


def with_network(network):
    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u + self.drag(x.reshape(-1, 2)).reshape_as(u)], -1)

    return changed(drag=network, dynamics=dynamics)


@pytest.mark.parametrize(
    ("layer", "dtype", "message"),
    [
        (nn.Tanh(), torch.float32, r"`drag` is not in float64.*drag\.double\(\)"),
        (nn.Dropout(), torch.float64, r"Dropout in training mode: call drag\.eval\(\)"),
        (nn.BatchNorm1d(4), torch.float64, "BatchNorm1d in training mode"),
    ],
)
def test_a_network_that_cannot_be_used_is_told_why(layer, dtype, message):
    network = nn.Sequential(nn.Linear(2, 4), layer, nn.Linear(4, 1)).to(dtype)
    with pytest.raises(InputError, match=message):
        solve(with_network(network))


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs"])
def test_a_network_gathers_no_gradients(optimizer):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Dropout(), nn.Linear(4, 1)).double().eval()
    assert solve(with_network(network), M=3, N=2, tol=1e-2, optimizer=optimizer).status == "converged"
    assert all(weight.grad is None for weight in network.parameters())


def test_names_are_compared_in_their_normal_form():
    phi = "\u03d5"
    problem = changed(states=(phi, "v"), initial=Box(**{"\u03c6": (1.0, 2.0)}, v=0.0), bounds={"\u03c6": (0.9, None)})
    solution = solve(problem, tol=1e-2)
    assert solution.states == (phi, "v")
    assert solution.state(2.0, [1.0, 0])[0] > 0.89
