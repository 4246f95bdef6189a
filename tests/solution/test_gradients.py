"""`refine` and polished queries as differentiable functions, against differences and closed forms."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from fourier_ocp import Box, ConvergenceWarning, Free, InputError, Problem, load, solve
from fourier_ocp.optim import engine

T = torch.tensor([0.2, 0.9, 1.6], dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


class Dash(Problem):
    """The push rests on its bound, the speed on its limit, and the horizon is free."""

    states, controls, horizon = ("x", "v"), ("u",), Free(3.0, 1.0, 10.0)
    initial, parameters = Box(x=(-3.2, -2.8), v=(0.0, 0.2)), Box(limit=(0.9, 1.1))
    bounds = {"u": (-1.0, 1.0)}

    def __init__(self):
        self.effort = nn.Parameter(torch.tensor(0.8, dtype=torch.float64))
        self.drag = nn.Sequential(nn.Linear(1, 2), nn.Tanh(), nn.Linear(2, 1)).double()
        for place, parameter in enumerate(self.drag.parameters()):
            nn.init.constant_(parameter, 0.1 / (1 + place))

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u - self.drag(x[..., 1:])], -1)

    def running_cost(self, t, x, u, p):
        return 1 + self.effort * u[..., 0] ** 2

    def path_constraints(self, t, x, u, p):
        return x[..., 1:] - p

    def terminal_constraints(self, t, x, p):
        return x


class Capped(Problem):
    """u = min(wish, 1), and no member has a solution whose x must end above 1."""

    states, controls, horizon = ("x",), ("u",), 1.0
    initial, parameters, bounds = Box(x=0.0), Box(wish=(0.5, 1.5), least=(-1.0, 0.0)), {"u": (None, 1.0)}

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return 1 + (u[..., 0] - p[..., 0]) ** 2

    def terminal_inequalities(self, t, x, p):
        return p[..., 1:] - x


@pytest.fixture(scope="module")
def dash():
    return solve(Dash(), tol=1e-3, polish=True)


@pytest.fixture(scope="module")
def capped():
    return solve(Capped(), polish=True)


def figures(answer, *member):
    parts = (answer.cost(*member), answer.horizon(*member), answer.control(T, *member), answer.state(T, *member))
    return torch.cat([part.flatten() for part in (*parts, answer.costate(T, *member))])


def assert_true_to_differences(function, inputs, step=1e-5):
    values = function()
    weights = torch.randn(len(values), 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    # The cost alone takes another way than all else.
    weights[1:, 0] = 0
    found = [torch.autograd.grad(values, inputs, column, retain_graph=True) for column in weights.T]
    differences = []
    for entries in (each.data.view(-1) for each in inputs):
        for place in range(len(entries)):
            sides = []
            for sign in (1, -1):
                entries[place] += sign * step
                with torch.no_grad():
                    sides.append(function() @ weights)
                entries[place] -= sign * step
            differences.append((sides[0] - sides[1]) / (2 * step))
    for gradients, expected in zip(found, torch.stack(differences).T, strict=True):
        gradient = torch.cat([part.flatten() for part in gradients])
        assert (gradient - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("chosen", ["native", "torch"])
def test_refine_is_differentiable_with_a_bound_a_path_constraint_and_a_free_horizon(dash, chosen, tmp_path):
    solution, x0, p = load(dash.save(tmp_path), Dash()), tensor([-3.0, 0.1]), tensor([1.0])
    solution.record["engine"] = chosen
    refined = solution.refine(x0, p, tol=1e-3, check=False)
    assert refined.control(0.0).item() == pytest.approx(1, abs=1e-3)
    assert refined.state(1.6)[1].item() == pytest.approx(1, abs=5e-3)
    assert_true_to_differences(lambda: figures(solution.refine(x0, p, tol=1e-3, check=False)), [x0, p])


def test_polished_queries_are_differentiable_and_tensors_get_what_arrays_do(dash):
    x0, p = tensor([[-3.0, 0.1], [-2.9, 0.15]]), tensor([1.0])
    assert_true_to_differences(lambda: figures(dash, x0, p), [x0, p])
    np.testing.assert_allclose(dash.control(T, x0, p).detach(), dash.control(T.numpy(), x0.tolist(), [1.0]), atol=1e-8)


def test_another_problems_weights_get_gradients_and_need_no_new_trace(dash, monkeypatch):
    problem, x0, traces, trace = Dash(), torch.tensor([[-3.0, 0.1], [-2.9, 0.15]]), [], engine.trace
    monkeypatch.setattr(engine, "trace", lambda *given: traces.append(found := trace(*given)) or found)
    weights = [problem.effort, problem.drag[0].weight, problem.drag[2].bias]
    assert_true_to_differences(lambda: figures(dash.refine(x0, [1.0], problem=problem, tol=1e-3, check=False)), weights)
    with torch.no_grad():
        problem.effort *= 5
    refined, own = dash.refine(x0, [1.0], problem=problem), solve(problem, tol=1e-3, polish=True)
    assert (refined.status, len(traces), refined._solver.model.engine is not None) == (["converged"] * 2, 2, True)
    np.testing.assert_allclose(refined.cost().detach(), own.cost(x0, [1.0]), rtol=1e-3)
    np.testing.assert_allclose(refined.simulate().cost, refined.cost().detach(), rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e4])
@pytest.mark.parametrize("traceable", [True, False])
def test_another_problem_may_have_other_bounds_and_costs_of_any_size(capped, scale, traceable):
    class Other(Capped):
        bounds, terminal_inequalities = {"u": (None, 0.7)}, None

        def running_cost(self, t, x, u, p):
            assert traceable or (t >= 0).all()
            return self.scale * self.weight * super().running_cost(t, x, u, p)

    problem = Other()
    problem.scale, problem.weight = scale, tensor(1.0)
    for expected in (1.09 * scale, 2.18 * scale):
        (cost := capped.refine(torch.zeros(1), [1.0, -0.5], problem=problem).cost()).backward()
        assert cost.item() == pytest.approx(expected, rel=1e-5)
        problem.scale *= 2
    assert problem.weight.grad.item() == pytest.approx(3.27 * scale, rel=1e-5)


def test_another_problem_must_have_the_same_names(capped):
    renamed = type("Renamed", (Capped,), {"controls": ("w",), "bounds": None})
    with pytest.raises(InputError, match=r"Renamed has the controls \['w'\], and not \['u'\]"):
        capped.refine([0.0], [1.0, -0.5], problem=renamed())


@pytest.mark.parametrize(
    "ask", [lambda solution, p: solution.refine(None, p).state(1.0), lambda s, p: s.state(1.0, None, p)]
)
def test_a_gradient_at_a_limit_that_is_just_reached_warns_and_one_beside_it_does_not(capped, ask):
    p = tensor([[0.8, -0.5], [1.2, -0.5]])
    ask(capped, p).sum().backward()
    np.testing.assert_allclose(p.grad, [[1, 0], [0, 0]], atol=1e-4)
    with pytest.warns(ConvergenceWarning, match="1 member.* degenerate optimum, such as x=0, wish=1, "):
        ask(capped, tensor([[0.8, -0.5], [1.0, -0.5]])).sum().backward()


def test_a_failed_member_warns_when_its_gradient_is_asked_and_harms_no_other(capped):
    p = tensor([[0.8, -0.5], [0.8, 2.0]])
    with pytest.warns(ConvergenceWarning, match="1 of 2 refined members .* not_converged at .* may have no solution"):
        refined = capped.refine(None, p, check=False)
    refined.control(0.5)[0].backward(retain_graph=True)
    with pytest.warns(ConvergenceWarning, match="were not solved, such as x=0, wish=0.8, least=2"):
        refined.control(0.5).sum().backward()
    np.testing.assert_allclose(p.grad, [[2, 0], [0, 0]], atol=1e-3)
    assert "least=2" in refined.message


def test_a_smooth_solution_and_a_free_choice_are_differentiable_too():
    class Aimed(Problem):
        states, controls, horizon = ("x",), ("u",), 2.0
        initial, parameters = Box(x=(1.0, 2.0)), Box(pull=Free(0.5, 0.0, 5.0))

        def dynamics(self, t, x, u, p):
            return u - p * x

        def running_cost(self, t, x, u, p):
            return (x**2 + u**2 + p**2)[..., 0]

    solution, x0 = solve(Aimed()), tensor([1.4])

    def found():
        refined = solution.refine(x0, [math.nan], check=False)
        return torch.cat([figures(refined), refined.design()])

    assert_true_to_differences(found, [x0])


def test_refined_members_have_a_message_a_simulation_and_a_plot(dash):
    refined = dash.refine([[-3.0, 0.1], [-2.9, 0.15]], [1.0])
    assert "converged for all 2 members" in refined.message and "against tol=0.0001" in refined.message
    flown = refined.simulate([-2.9, 0.15], [1.0], times=5)
    np.testing.assert_allclose(flown.state, refined.state(flown.t, [-2.9, 0.15], [1.0]), atol=1e-4)
    lines = refined.plot().axes[0].lines
    np.testing.assert_allclose(lines[1].get_ydata()[0], refined.control(0.0)[1, 0])
