"""What a check could step over: narrow features, false minima, jumps, and what float64 or a flight cannot hold."""

import math

import numpy as np
import pytest
import torch
from commands import quietly
from hard_problems import Scalar, solver_at_guess
from judge import judge

from fourier_ocp import Box, ConvergenceWarning, Free, Problem, solve
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.members.residuals import residuals
from fourier_ocp.members.scan import _stand_out
from fourier_ocp.members.simulation import simulate
from fourier_ocp.optim.members import STIFF
from fourier_ocp.problems.classics import MinimumTime
from fourier_ocp.verify.jumps import crossed_jumps


class Homing(Scalar):
    initial = Box(x=1.0)

    def terminal_constraints(self, t, x, p):
        return x


class Spill(Homing):
    """Adds 1 to the state within a three-thousandth of the horizon."""

    def dynamics(self, t, x, u, p):
        return u + 1e3 * ((t > 1.7) & (t < 1.701))[..., None]


class SmoothSpill(Homing):
    def dynamics(self, t, x, u, p):
        return u + (-(((t[..., None] - 1.7) / 1e-3) ** 2)).exp() / (1e-3 * math.sqrt(math.pi))


class Gate(Homing):
    def path_constraints(self, t, x, u, p):
        return torch.where((t > 1.49) & (t < 1.5), 2 - x[..., 0], -1.0)[..., None]


class Pebble(Problem):
    states, controls = ("x", "y"), ("east", "north")
    horizon = 1.0
    initial = Box(x=-37.0, y=0.0)

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return u.square().sum(-1)

    def terminal_constraints(self, t, x, p):
        return x - x.new_tensor([63.0, 0.0])

    def path_constraints(self, t, x, u, p):
        return 0.4**2 - (x - x.new_tensor([0.0, 0.05])).square().sum(-1, keepdim=True)


class TwoWells(Homing):
    """The control that holds the state, u = 0, is a local minimum of the Hamiltonian, and u near 2 a lower one."""

    terminal_constraints = None

    def running_cost(self, t, x, u, p):
        return 2 + u[..., 0] ** 2 * (u[..., 0] - 2) ** 2 - 0.1 * u[..., 0] ** 2


class Chatter(Homing):
    """u = ±1 costs nothing, but only chattering between the two keeps the state at zero."""

    initial, terminal_constraints, bounds = Box(x=0.0), None, {"u": (-1.5, 1.5)}

    def running_cost(self, t, x, u, p):
        return 1 + (u[..., 0] ** 2 - 1) ** 2 + 1e3 * x[..., 0] ** 2


@pytest.mark.parametrize(
    ("problem", "optimum"), [(Spill(), 4 / 3), (SmoothSpill(), 4 / 3), (Gate(), 1 / 1.49 + 4 / 1.5)]
)
def test_a_short_feature_is_solved_and_never_stepped_over(problem, optimum):
    assert solve(problem).cost() == pytest.approx(optimum, rel=1e-4)
    coarse = quietly(problem, M=3)
    assert coarse.status != "converged"
    assert max(coarse.metrics["gap"], coarse.metrics["miss"]) > 1e-2


def test_a_breach_is_scaled_where_it_happens():
    solver, guess = solver_at_guess(Pebble(), Grid(Mesh(), 2, 2))
    straight = solver.curves(solver.start(guess, STIFF))
    straight.drive.zero_()[:, 0, 0] = 100
    scales = type(solver.scales)(
        *(solver.model.tensor(size) for size in ([100.0, 1.0], [100.0, 1.0], 1e4, [100.0, 1.0], []))
    )
    simulation = simulate(solver.model, scales, straight, 1e-8)
    assert simulation.breaches[0, -1] == pytest.approx(0.4**2 - 0.05**2, rel=1e-3)
    assert simulation.miss[0] > 0.1
    path = solve(Pebble()).state(np.linspace(0, 1, 100_001))
    assert np.hypot(path[:, 0], path[:, 1] - 0.05).min() > 0.399


def test_a_control_that_only_an_obstacle_calls_for_takes_no_size_from_its_bounds():
    class Wide(Pebble):
        bounds = dict.fromkeys(Pebble.controls, (-1e9, 1e9))

    assert solve(Wide()).cost() == pytest.approx(1e4, rel=2e-4)


def test_a_family_that_passes_an_obstacle_on_either_side_takes_both():
    class Boulder(Pebble):
        initial = Box(x=(-70.0, -60.0), y=(-15.0, 25.0))

        def path_constraints(self, t, x, u, p):
            return 20**2 - x.square().sum(-1, keepdim=True)

    solution = solve(Boulder(), tol=1e-2)
    t = np.linspace(0, Boulder.horizon, 51)
    sides = solution.state(t, [[-65.0, -10.0], [-65.0, 20.0]])[..., 1]
    assert (solution.status, sides[0].min() < -19, sides[1].max() > 19) == ("converged", True, True)


def test_the_residuals_estimate_the_gap_from_one_solution():
    solver, guess = solver_at_guess(MinimumTime(), Grid(Mesh.at([0, 0.3, 0.8, 1]), 1, 1))
    curves = solver.curves(solver.solve(guess, STIFF))
    estimate = residuals(solver.model, solver.scales, solver.grid, curves).gap(2.0)
    assert 0.3 < float(estimate[0] / (curves.cost[0] / 2 - 1)) < 3


def test_a_stiff_plant_is_simulated():
    class Lagged(Problem):
        states, controls = ("x", "actuator"), ("u",)
        horizon = 2.0
        initial = Box(x=1.0, actuator=0.0)

        def dynamics(self, t, x, u, p):
            return torch.cat([x[..., 1:], 1e9 * (u - x[..., 1:])], -1)

        def running_cost(self, t, x, u, p):
            return x[..., 0] ** 2 + u[..., 0] ** 2

    assert solve(Lagged()).cost() == pytest.approx(math.tanh(2), rel=1e-5)


def test_a_false_minimum_is_left():
    u = (6 + math.sqrt(36 - 8 * 3.9)) / 4
    assert solve(TwoWells()).cost() == pytest.approx(3 * (2 + u**2 * (u - 2) ** 2 - 0.1 * u**2), rel=1e-5)


def test_a_chattering_optimum_is_not_converged():
    with pytest.warns(ConvergenceWarning, match="chatter"):
        solve(Chatter(), basis={"segments": 6, "M": 1})


def test_a_cost_that_falls_without_end_is_named():
    class Spending(Scalar):
        bounds = {"u": (0.01, None)}

        def running_cost(self, t, x, u, p):
            return -u[..., 0].log()

    with pytest.warns(ConvergenceWarning, match="unbounded, with no minimum.* u grows"):
        solve(Spending())


def test_constraints_that_conflict_are_named():
    class Blocked(Homing):
        bounds = {"x": (0.25, 5.0), "u": (-50.0, 50.0)}

    with pytest.warns(ConvergenceWarning, match="infeasible: .* meet terminal_0, x_lower_bound together"):
        solve(Blocked())


def test_a_method_with_a_kink_is_named():
    class Absolute(Homing):
        terminal_constraints = None

        def running_cost(self, t, x, u, p):
            return 4 * x[..., 0].abs() + u[..., 0] ** 2

    with pytest.warns(ConvergenceWarning, match="kink or a jump in running_cost"):
        solve(Absolute(), tol=1e-6, starts=1)


class Toll(Homing):
    """Hurrying through the toll costs 0.63. An even pace, at which no derivative sees a gain, costs 0.74."""

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + 0.3 * (x[..., 0] > 0.55)


class Changeover(Homing):
    """A later change of price would be cheaper."""

    parameters = Box(moment=Free(1, 0.99, 1.5))

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 * torch.where(t < p[..., 0], 1.0, 4.0) + 0.1 * (p[..., 0] - 1) ** 2


@pytest.mark.parametrize("problem", [Toll(), Changeover()])
def test_a_jump_that_the_solution_could_move_is_not_converged(problem):
    with pytest.warns(ConvergenceWarning, match="meets a jump in running_cost"):
        solution = solve(problem, starts=1, tol=0.05)
    with pytest.warns(ConvergenceWarning):
        assert solution.refine(tol=0.05).status != ["converged"]


def test_a_jump_that_is_never_crossed_or_never_binds_is_harmless():
    class Friction(Homing):
        def dynamics(self, t, x, u, p):
            return u - 0.1 * x.sign()

        def path_constraints(self, t, x, u, p):
            return -u - torch.where(x > 0.5, 5.0, 3.0)

        def running_cost(self, t, x, u, p):
            return u[..., 0] ** 2 + 1e-9 * (300 * (x[..., 0] - 0.5)).tanh()

    solver, guess = solver_at_guess(Friction(), Grid(Mesh(), 2, 2))
    straight = solver.curves(solver.start(guess, STIFF)).map(torch.zeros_like)
    straight.horizon += 3
    straight.state[..., 0], straight.state[..., 1] = 0.5, -0.5
    assert crossed_jumps(solver.model, solver.scales, straight) == []
    straight.state[..., 0] = 0.3
    assert crossed_jumps(solver.model, solver.scales, straight) == ["dynamics"]


def test_a_kink_stands_out_anywhere_on_a_line_and_an_inflection_nowhere():
    distances = torch.arange(20.0) - torch.arange(1.01, 18.9)[:, None]
    for lines, kinked in ((distances**3, False), (distances.abs(), True)):
        assert _stand_out(lines.diff(n=2).abs(), torch.tensor(1e-4)).any(1).tolist() == [kinked] * len(lines)


@pytest.mark.parametrize("origin", [1e6, 1e13])
def test_a_far_origin_is_no_scale(origin):
    class Far(Homing):
        initial = Box(x=origin + 1)

        def terminal_constraints(self, t, x, p):
            return x - origin

    if origin > 1e12:
        with pytest.warns(ConvergenceWarning, match="x is so far from zero"):
            solve(Far())
    else:
        assert judge(Homing(), Shifted(solve(Far()), origin), [{"x0": [1.0], "p": [], "cost": 1 / 3}]).miss < 1e-6


class Shifted:
    def __init__(self, solution, origin):
        self.horizon = lambda x0, p: solution.horizon(x0 + origin)
        self.control = lambda t, x0, p: solution.control(t, x0 + origin)


def test_an_unstable_plant_is_named():
    class Unstable(Homing):
        terminal_constraints = None

        def dynamics(self, t, x, u, p):
            return 15 * x + u

        def running_cost(self, t, x, u, p):
            return x[..., 0] ** 2 + u[..., 0] ** 2

    with pytest.warns(ConvergenceWarning, match=r"plant is unstable.*feedback=true"):
        solve(Unstable(), search={"stages": 1})
