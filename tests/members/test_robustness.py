"""Units, poor starts, local optima and problems without an answer."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hard_problems import CartPole, Scalar, Unreachable, solver_at_guess
from judge import flown, judge
from published_problems import FreeFlyingRobot, HangingChain, Hypersensitive, Robbins

from fourier_ocp import Box, ConvergenceWarning, Free, Problem, solve
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.members.guess import first_guess, user_guess
from fourier_ocp.members.opening import guessed_facts
from fourier_ocp.members.restarts import from_afar
from fourier_ocp.members.simulation import simulate
from fourier_ocp.members.trials import raced
from fourier_ocp.optim.members import STIFF
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.model import Model
from fourier_ocp.solution.solver import stored_solver
from fourier_ocp.tuning import PATIENT_STEPS


class InUnits(Problem):
    """A bounded oscillator with a target, in any units of length, force, time and cost."""

    states = ("x", "v")
    controls = ("u",)

    def __init__(self, length=1.0, force=1.0, time=1.0, cost=1.0):
        self.length, self.force, self.time, self.cost = length, force, time, cost
        self.horizon = 3.0 * time
        self.initial = Box(x=(0.5 * length, length), v=0.0)
        self.bounds = {"u": (-0.9 * force, 0.9 * force)}

    def dynamics(self, t, x, u, p):
        pull = u[..., 0] / self.force - (x[..., 0] / self.length).sin()
        return torch.stack([x[..., 1], pull * self.length / self.time**2], -1)

    def running_cost(self, t, x, u, p):
        return ((u[..., 0] / self.force) ** 2 + (x[..., 0] / self.length) ** 2) * self.cost / self.time

    def terminal_constraints(self, t, x, p):
        return x


class BlowsUp(Scalar):
    def dynamics(self, t, x, u, p):
        return x**2 + u

    def running_cost(self, t, x, u, p):
        return x[..., 0] ** 2 + u[..., 0] ** 2


class Unbounded(Scalar):
    def running_cost(self, t, x, u, p):
        return x[..., 0]


class TwoTargets(Scalar):
    """Either end, 3 or −3, is a local optimum. The guess leads to the worse one."""

    def terminal_constraints(self, t, x, p):
        return x**2 - 9

    def guess(self, t, x0, p):
        return x0 - (x0 + 3) * t[..., None] / 3, -(x0 + 3) / 3


class Crossing(Problem):
    """Steer by a heading across still water, to where the best heading passes through ±π."""

    states = ("x", "y")
    controls = ("heading",)
    horizon = Free(500.0, 10.0, 5000.0)
    initial = Box(x=4000.0, y=(-1000.0, 1000.0))

    def dynamics(self, t, x, u, p):
        return 5 * torch.cat([u.cos(), u.sin()], -1)

    def terminal_cost(self, t, x, p):
        return t

    def terminal_constraints(self, t, x, p):
        return x


class Harvest(Scalar):
    """Linear in a control whose bounds exclude zero: full effort until t = 2, then the least."""

    bounds = {"u": (1.0, 2.0)}

    def running_cost(self, t, x, u, p):
        return u[..., 0] - x[..., 0]


@pytest.mark.parametrize("units", [(1e6, 1, 1, 1), (1, 1e-6, 1, 1e6), (1e-6, 1e6, 1e6, 1e-6)])
def test_units_change_neither_the_answer_nor_the_work(units):
    length, force, time, _ = units
    plain, scaled, t = solve(InUnits()), solve(InUnits(*units)), np.linspace(0, 3, 13)
    np.testing.assert_allclose(
        scaled.control(t * time, [0.8 * length, 0]) / force, plain.control(t, [0.8, 0]), atol=1e-5
    )
    assert scaled.metrics["inner_iterations"] <= 1.3 * plain.metrics["inner_iterations"]


def test_dynamics_that_blow_up_when_left_alone():
    solution = solve(BlowsUp())
    # Over a long horizon the cost is the integral of Hamilton and Jacobi's slope, 2x² + 2x√(x² + 1).
    assert solution.cost([1.5]) == pytest.approx(2 / 3 * (1.5**3 + 3.25**1.5 - 1), rel=5e-3)


def test_one_member_that_blows_up_stops_no_other():
    solution = solve(BlowsUp())
    solver = stored_solver(BlowsUp(), solution.atlas, solution.record, torch.device("cpu"))
    curves = solution.surfaces.curves(torch.tensor([[1.2], [1.8]], dtype=torch.float64))
    curves.drive[1] = 0
    simulation = simulate(solver.model, solver.scales, curves, 1e-9)
    assert simulation.cost.tolist() == [pytest.approx(float(curves.cost[0]), rel=1e-4), math.inf]
    assert float(simulation.reached[1]) == pytest.approx(1 / 1.8 / 3, rel=1e-3)


def test_a_linear_control_with_bounds_that_exclude_zero():
    members = [{"x0": [x], "p": [], "cost": 5 - 3 * x - 8.5} for x in (1.0, 1.3, 2.0)]
    gap, miss = judge(Harvest(), solve(Harvest()), members)
    assert gap <= 1e-4
    assert miss == 0


def test_a_bound_that_is_reached_only_at_the_end():
    class Budget(Scalar):
        bounds = {"x": (None, 3.0)}

        def terminal_cost(self, t, x, p):
            return -10 * x[..., 0]

    members = [{"x0": [x], "p": [], "cost": (3 - x) ** 2 / 3 - 30} for x in (1.0, 1.3, 2.0)]
    assert max(judge(Budget(), solve(Budget()), members)) <= 1e-4


def test_a_heading_needs_no_bounds():
    members = [{"x0": [4000.0, y], "p": [], "cost": math.hypot(4000, y) / 5} for y in (-900.0, -1.0, 30.0, 777.0)]
    gap, miss = judge(Crossing(), solve(Crossing()), members)
    assert gap <= 1e-4
    assert miss <= 1e-4 * 4000


def test_more_starts_leave_the_branch_that_a_guess_leads_to():
    assert solve(TwoTargets(), starts=1).cost([1.5]) == pytest.approx(4.5**2 / 3, rel=1e-4)
    assert solve(TwoTargets(), starts=6).cost([1.5]) == pytest.approx(1.5**2 / 3, rel=1e-4)


def test_a_warm_start_keeps_the_branch_that_the_guess_would_miss():
    warm = solve(TwoTargets(), starts=1, warm_start=solve(TwoTargets(), starts=6))
    assert warm.cost([1.5]) == pytest.approx(1.5**2 / 3, rel=1e-4)


def test_a_better_branch_spreads_from_one_member_to_all():
    good, model = solve(TwoTargets(), starts=6), Model(TwoTargets())
    solver, members = stored_solver(TwoTargets(), good.atlas, good.record, model.device), model.family.grid([15])
    iterate = solver.solve(user_guess(model, members, solver.scales.control).curves(model))
    assert (solver.curves(iterate).cost > 5).all()
    iterate = from_afar(solver, iterate, torch.tensor([0]), 4, 0)
    torch.testing.assert_close(solver.curves(iterate).cost, (3 - members[:, 0]) ** 2 / 3)


def test_the_cart_pole_swings_up_unaided():
    assert judge(CartPole(), solve(CartPole()), [{"x0": [0.0] * 4, "p": [], "cost": 57.944778}]).gap <= 1e-4


def test_an_infeasible_problem_ranks_its_violations():
    with pytest.warns(ConvergenceWarning, match=r"(?s)infeasible all over the family.*terminal_0: 5\.5 at t=1$"):
        solution = solve(Unreachable())
    assert solution.status == "not_converged"


def test_a_cost_without_a_minimum_diverges():
    with pytest.warns(ConvergenceWarning, match="no lower limit"):
        assert solve(Unbounded(), starts=1).status == "diverged"


def test_a_family_with_a_jump_is_inaccurate_and_says_where():
    with pytest.warns(ConvergenceWarning, match=r"(rough|branch) for u\d in \[0\.02, "):
        assert solve(CirculantGame(floor=0.02), M=6, N=4).status == "inaccurate"


def test_a_linear_control_that_rides_a_state_bound_needs_few_segments():
    class Store(Scalar):
        horizon, initial, bounds = 6.0, Box(x=0.5), {"x": (0, 1), "u": (-3, 3)}

        def dynamics(self, t, x, u, p):
            return u + t[..., None].sin()

        def running_cost(self, t, x, u, p):
            return (2 + (t / 2).cos()) * u[..., 0] - x[..., 0]

    assert solve(Store()).metrics["segments"] < 50


def test_doing_nothing_is_left_for_a_better_optimum():
    class Spin(Problem):
        """Doing nothing is a local optimum, and its cost is 2."""

        states, controls = ("x", "y", "z"), ("a", "b")
        horizon, initial = 1.0, Box(x=0.0, y=0.0, z=1.0)
        bounds = dict.fromkeys(controls, (-4, 4))

        def dynamics(self, t, x, u, p):
            return torch.linalg.cross(torch.cat([u, torch.full_like(u[..., :1], 1.5)], -1), x)

        def running_cost(self, t, x, u, p):
            return 0.004 * u.square().sum(-1)

        def terminal_cost(self, t, x, p):
            return 1 + x[..., 2]

    assert solve(Spin(), starts=3).cost() == pytest.approx(0.004 * math.pi**2, rel=1e-2)


@pytest.mark.parametrize(("known", "goes_on"), [(0.0, False), (100.0, True), (math.inf, True)])
def test_a_slow_trial_goes_on_while_it_may_win(known, goes_on):
    solver, guess = solver_at_guess(TwoTargets(), Grid(Mesh(), 1, 1))
    slow = replace(solver.solve(guess[:1], STIFF).reopened(), steps=torch.tensor([PATIENT_STEPS]))
    assert bool(raced(solver, slow, solver.model.tensor([known])).converged) == goes_on


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_plant_that_blows_up_at_rest_gets_its_controls_size_in_any_unit(unit):
    class Scaled(BlowsUp):
        def dynamics(self, t, x, u, p):
            return super().dynamics(t, x, u / unit, p)

        def running_cost(self, t, x, u, p):
            return super().running_cost(t, x, u / unit, p)

    plain, scaled = (
        first_guess(Model(problem), torch.tensor([[1.5]]).double())[1] for problem in (BlowsUp(), Scaled())
    )
    assert float(scaled / plain) == pytest.approx(unit)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("bounded", [False, True])
def test_a_control_that_no_target_calls_for_gets_its_size_in_any_unit(unit, bounded):
    class Sideways(Problem):
        states, controls = ("x", "y"), ("along", "across")
        horizon, initial = 1.0, Box(x=0.0, y=0.0)

        def __init__(self, unit):
            self.units = torch.tensor([1, unit], dtype=torch.float64)
            self.bounds = {"across": (-500 * unit, 500 * unit)} if bounded else None

        def dynamics(self, t, x, u, p):
            return u / self.units

        def running_cost(self, t, x, u, p):
            return (u / self.units).square().sum(-1)

        def terminal_constraints(self, t, x, p):
            return x - x.new_tensor([100, 0])

    # Only a bound says what a unit is that is no power of ten.
    unit *= 1.7 if bounded else 1
    plain, scaled = (first_guess(Model(Sideways(size)), torch.zeros(1, 2).double())[1] for size in (1, unit))
    assert (scaled / plain).tolist() == pytest.approx([1, unit])


def test_a_plant_that_turns_stiff_after_its_start_is_guessed_well():
    class Reaction(Scalar):
        def dynamics(self, t, x, u, p):
            return 1 + u - 1e8 * x**2

    problem = Reaction()
    problem.initial = Box(x=0.0)
    model = Model(problem)
    np.testing.assert_allclose(first_guess(model, model.family.centre())[0].x[0, 1:], 1e-4, rtol=1e-2)


def test_a_target_that_differs_from_the_start_by_rounding_gives_no_size():
    class Return(Scalar):
        initial = Box(x=1000 + 0.1 + 0.2)

        def running_cost(self, t, x, u, p):
            return (u[..., 0] - t.sin()) ** 2

        def terminal_constraints(self, t, x, p):
            return x - (1000.3 + 3e-13)

    model = Model(Return())
    assert float(first_guess(model, model.family.centre())[1]) > 0.01


@pytest.mark.parametrize("bound", [1e6, 1e9])
@pytest.mark.parametrize(("make", "optimum"), [(Hypersensitive, 3.36206), (HangingChain, 5.06848), (Robbins, 19.43156)])
def test_bounds_that_are_a_formality_give_no_sizes(make, optimum, bound):
    problem = make()
    problem.bounds = dict.fromkeys(problem.controls, (-bound, bound)) | (problem.bounds or {})
    assert flown(problem, solve(problem)).cost == pytest.approx(optimum, rel=1e-4)


def test_a_corridor_that_no_coarse_mesh_can_follow_is_not_called_infeasible():
    class Slalom(Problem):
        states, controls, horizon, initial = ("x", "v"), ("u",), 10.0, Box(x=0.0, v=0.0)

        def dynamics(self, t, x, u, p):
            return torch.cat([x[..., 1:], u], -1)

        def running_cost(self, t, x, u, p):
            return u[..., 0] ** 2

        def path_constraints(self, t, x, u, p):
            off = x[..., 0] - (22 * t).sin() * t.sin() ** 2
            return torch.stack([off - 0.03, -off - 0.03], -1)

    path = flown(Slalom(), solve(Slalom(), tol=1e-3))
    assert np.abs(path.x[:, 0] - np.sin(22 * path.t) * np.sin(path.t) ** 2).max() < 0.032


def test_what_rounding_leaves_of_a_right_angle_gives_no_size():
    model = Model(FreeFlyingRobot())
    assert guessed_facts(model, model.family.centre())[0].scales.state.min() > 0.1
    # The published optimum is only a local one.
    assert solve(FreeFlyingRobot()).simulate().cost < 1.0001 * FreeFlyingRobot.optimum
