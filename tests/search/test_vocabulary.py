"""Free starts and parameters, every kind of constraint, their names, and a late start."""

import csv
import json
import math
import re
import runpy

import numpy as np
import pytest
import torch
from commands import ROOT, quietly
from hard_problems import solver_at_guess
from judge import flown
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, minimize_scalar
from stored_problems import Launch, Tuning
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from watchers import WATCHED

from fourier_ocp import Box, ConvergenceWarning, Free, InputError, Problem, load, solve
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.problems.model import Model

RECIPES = {}
exec(
    "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "how-to" / "recipes.md").read_text(), re.DOTALL)),
    RECIPES,
)
Cart = RECIPES["Cart"]
LAUNCH = "problem=custom", f"problem.source={ROOT}/tests/stored_problems.py:Launch"
TUNING = "problem=custom", f"problem.source={ROOT}/tests/stored_problems.py:Tuning"


def cart(**attributes):
    return type("Mine", (Cart,), attributes)()


def twin_cart(**attributes):
    """Two forces push it."""
    body = {
        "controls": ("a", "b"),
        "dynamics": lambda s, t, x, u, p: torch.stack([x[..., 1], u.sum(-1)], -1),
        "running_cost": lambda s, t, x, u, p: u.square().sum(-1),
    }
    return cart(**body | attributes)


@pytest.mark.parametrize(("low", "speed"), [(None, -1.5 * 1.3 / 2), (-0.25, -0.25)])
def test_a_free_start_is_chosen_within_its_limits(low, speed):
    problem = cart(initial=Box(x=(1, 2), v=Free(0, low)))
    solution = solve(problem)
    path = flown(problem, solution, [1.3, math.nan])
    assert path.x[0] == pytest.approx([1.3, speed], abs=1e-4)
    assert path.x[-1] == pytest.approx([0, 0], abs=1e-4)
    assert path.cost == pytest.approx(1.5 * 1.3**2 + 3 * 1.3 * speed + 2 * speed**2, rel=1e-4)


def test_a_start_that_the_fit_carries_beyond_its_limit_is_a_miss():
    solution = quietly(cart(initial=Box(x=(0.5, 2), v=Free(0, -1, 1))), N=2, starts=1)
    excess = -1 - solution.state(0.0, np.c_[np.linspace(0.5, 2, 200), np.zeros(200)])[:, 1].min()
    sizes = {entry["name"]: entry["size"] for entry in solution.metrics["worst_violations"]}
    assert solution.status == "inaccurate"
    assert sizes["v_start_lower_bound"] == pytest.approx(excess, rel=0.2)


def test_a_chosen_parameter_never_leaves_its_limits():
    problem = cart(
        parameters=Box(wanted=(0, 2), k=Free(0, high=1)), terminal_cost=lambda s, t, x, p: (p[..., 1] - p[..., 0]) ** 2
    )
    chosen = quietly(problem, N=2, M=2, starts=1).design(p={"wanted": np.linspace(0, 2, 50)})[:, 1]
    assert chosen.max() == 1


def test_a_periodic_orbit():
    class Forced(Problem):
        states, controls, horizon = ("x",), ("u",), 2 * math.pi
        initial, parameters = Box(x=Free(0)), Box(forcing=(0.5, 2))

        def dynamics(self, t, x, u, p):
            return u - x + p * t[..., None].sin()

        def running_cost(self, t, x, u, p):
            return (x**2 + u**2)[..., 0]

        def boundary_constraints(self, t, x0, x, p):
            return x - x0

    path = flown(Forced(), solve(Forced()), p=[1.7])
    assert path.cost == pytest.approx(math.pi * 1.7**2 / 3, rel=1e-4)
    assert path.x[-1] == pytest.approx(path.x[0], abs=1e-4)


def test_a_parameter_is_estimated_over_a_family_without_controls(trained):
    solution, true = load(trained(*TUNING), Tuning()), np.array([0.5, 1.234, 3.0])
    given = np.c_[np.full(3, math.nan), true]
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.design(p=given), np.c_[true, true], rtol=1e-6)
    np.testing.assert_allclose(solution.refine(p=[9.9, 3.5]).design(), 3.5, rtol=1e-6)
    assert solution.control([0.0, 1.0], p=given).shape == (3, 2, 0)


def test_a_guess_that_is_already_the_answer():
    problem = Tuning()
    problem.parameters = Box(rate=Free(1, 0, 9), true=1)
    assert solve(problem).design() == pytest.approx([1, 1], rel=1e-6)


@pytest.mark.parametrize(("unit", "limits"), [(1e-6, (-5e-6, 5e-6)), (1.0, ()), (1e6, (-5e6, 5e6))])
def test_a_parameter_leaves_the_saddle_that_it_starts_on_in_any_unit(unit, limits):
    problem = cart(
        parameters=Box(k=Free(0, *limits)),
        terminal_constraints=None,
        terminal_cost=lambda s, t, x, p: ((p[..., 0] / unit) ** 2 - 1) ** 2,
    )
    assert abs(solve(problem).design()) == pytest.approx([unit], rel=1e-3)


def test_a_parameter_leaves_the_worse_of_two_valleys():
    problem = cart(
        parameters=Box(k=Free(1)),
        terminal_cost=lambda s, t, x, p: (p[..., 0] - 1) ** 2 * (p[..., 0] - 0.3) ** 2 + 1e-2 * p[..., 0],
    )
    assert solve(problem).design() == pytest.approx([0.29], abs=1e-2)


def test_an_inequality_at_the_end_binds_only_where_it_must():
    def region(self, t, x, p):
        return torch.stack([x[..., 0], x[..., 1] - 9], -1)

    problem = cart(initial=Box(x=(1, 2), v=0), terminal_constraints=None, terminal_inequalities=region)
    path = flown(problem, solve(problem), [1.6, 0])
    assert path.cost == pytest.approx(3 * 1.6**2 / 8, rel=1e-4)
    assert path.x[-1, 0] < 1e-4


def test_a_constraint_on_the_parameters_alone_has_a_scale():
    problem = cart(
        parameters=Box(total=(2, 3), a=Free(1), b=Free(1)),
        terminal_cost=lambda s, t, x, p: p[..., 1] ** 2 + 2 * p[..., 2] ** 2,
        boundary_constraints=lambda s, t, x0, x, p: p[..., 1:2] + p[..., 2:] - p[..., :1],
    )
    assert solve(problem).design(p={"total": 2.4}) == pytest.approx([2.4, 1.6, 0.8], rel=1e-4)


def test_a_unit_direction_as_a_path_equality():
    class Range(Problem):
        """Bryson's greatest range. The optimum is PSOPT's."""

        states, controls, horizon = ("x", "y", "v"), ("a", "b"), 2.0
        initial = Box(x=0, y=0, v=0)

        def dynamics(self, t, x, u, p):
            return torch.cat([x[..., 2:] * u, 0.5 - u[..., 1:]], -1)

        def terminal_cost(self, t, x, p):
            return -x[..., 0]

        def terminal_constraints(self, t, x, p):
            return x[..., 1:2] - 0.1

        def path_equalities(self, t, x, u, p):
            return u.square().sum(-1, keepdim=True) - 1

    path = flown(Range(), solve(Range()))
    assert path.cost == pytest.approx(-1.712314, rel=1e-4)
    np.testing.assert_allclose(np.hypot(*path.u.T), 1, atol=2e-4)


def test_a_path_equality_on_the_states_alone():
    class Arc(Problem):
        states, controls, horizon = ("x", "y"), ("a", "b"), 1.0
        initial = Box(x=1, y=0)

        def dynamics(self, t, x, u, p):
            return u

        def running_cost(self, t, x, u, p):
            return u.square().sum(-1)

        def terminal_constraints(self, t, x, p):
            return x - x.new_tensor([0, 1])

        def path_equalities(self, t, x, u, p):
            return x.square().sum(-1, keepdim=True) - 1

    solution = solve(Arc())
    assert flown(Arc(), solution).cost == pytest.approx(math.pi**2 / 4, rel=1e-4)
    # The multipliers of the equality are restored, so nothing is left to do.
    assert solve(Arc(), warm_start=solution).metrics["inner_iterations"] <= 2


def test_the_error_of_an_equality_on_a_position_does_not_grow_along_the_mesh():
    problem = cart(terminal_constraints=None, path_equalities=lambda s, t, x, u, p: x[..., :1] - t[..., None].cos())
    solution, t = quietly(problem, basis={"segments": 8, "M": 1}, starts=1), np.linspace(0, 2, 41)
    np.testing.assert_allclose(solution.control(t)[:, 0], -np.cos(t), atol=1e-2)


def test_the_wrong_branch_of_a_path_equality_is_left():
    problem = cart(
        terminal_constraints=None,
        running_cost=lambda s, t, x, u, p: 3 + u[..., 0],
        path_equalities=lambda s, t, x, u, p: u**2 - 1,
        guess=lambda s, t, x0, p: (x0, torch.ones_like(t)[..., None]),
        bounds={"force": (-2.5, 2)},
    )
    assert solve(problem).cost() == pytest.approx(4, rel=1e-4)
    with pytest.warns(ConvergenceWarning, match="better optimum"):
        solve(problem, starts=1, search={"stages": 1})


def test_redundant_equalities_work():
    problem = twin_cart(
        terminal_constraints=lambda s, t, x, p: torch.cat([x, 2 * x, x.sum(-1, keepdim=True)], -1),
        path_equalities=lambda s, t, x, u, p: (u[..., :1] - 2 * u[..., 1:]) * u.new_tensor([1, 1, -3]),
    )
    assert flown(problem, solve(problem)).cost == pytest.approx(1.5 * 5 / 9, rel=1e-4)


@pytest.mark.parametrize(
    "problem",
    [
        twin_cart(path_equalities=lambda s, t, x, u, p: {"one": u[..., 0] - 1, "two": u[..., 0] - 2}),
        cart(
            terminal_constraints=None,
            path_equalities=lambda s, t, x, u, p: {"one": u[..., 0] - x[..., 0], "two": u[..., 0] + x[..., 1]},
        ),
        cart(
            terminal_constraints=lambda s, t, x, p: {"one": x[..., 0]},
            terminal_inequalities=lambda s, t, x, p: {"two": 1 - x[..., 0]},
        ),
    ],
)
def test_constraints_that_cannot_be_met_are_named(problem):
    with pytest.warns(ConvergenceWarning, match="not_converged.*meet one, two together"):
        solve(problem)


def test_names_may_stand_for_vectors_come_in_any_order_and_repeat():
    def ends(self, t, x, p):
        named = {"rest": x, "dynamics": 2 * t}
        return dict(reversed(named.items())) if t.dim() == 2 else named

    model = Model(cart(terminal_constraints=ends, path_constraints=lambda s, t, x, u, p: {"rest_0": t}))
    assert model.names("end") == ["rest_0", "rest_1", "dynamics (terminal_constraints)"]
    assert model.names("path") == ["rest_0 (path_constraints)"]
    x = model.tensor([[[3, 4]]])
    assert model.end_constraints(model.tensor([[1]]), x, x, x[..., :0]).tolist() == [[[3, 4, 2]]]


@pytest.mark.parametrize("start", [-5.0, 1.7e9])
def test_times_are_absolute(start):
    class Tariff(Problem):
        states, controls, horizon, start_time = ("x",), ("u",), 3.0, start
        initial, breaks = Box(x=1), (start + 1.25,) * (start > 0)

        def dynamics(self, t, x, u, p):
            return u

        def running_cost(self, t, x, u, p):
            return torch.where(t < start + 1.25, 1.0, 4.0) * u[..., 0] ** 2

        def terminal_constraints(self, t, x, p):
            return x

    solution, speed = solve(Tariff()), 1 / (1.25 + 1.75 / 4)
    assert (solution.horizon(), solution.cost()) == pytest.approx((3, speed), rel=1e-5)
    np.testing.assert_allclose(
        solution.control(start + np.array([0, 1.249, 1.251, 3]))[:, 0], -speed / np.array([1, 1, 4, 4]), rtol=1e-3
    )
    assert solution.metrics["segments"] < 15
    assert all(start <= entry["time"] <= start + 3 for entry in solution.metrics["worst_violations"])
    with pytest.raises(InputError, match="t must lie between"):
        solution.control(start - 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(v=Free(3, -1, 1)), r"Free\(guess=3, low=-1, high=1\) has its guess outside its limits"),
        (lambda: solve(cart(horizon=Free(-1))), "horizon is a length"),
        (lambda: solve(cart(controls=())), "nothing to optimise"),
        (lambda: solve(cart(initial=Box(x=1, v=Free(0, 0, 1)), bounds={"v": (-1, 0)})), "v's Free start.*no room"),
        (lambda: solve(cart(start_time=5.0, breaks=(1.0,))), "breaks holds 1, which lies outside the horizon, 5 to 7"),
        (lambda: solve(cart(start_time="noon")), "start_time must be a finite number"),
        (lambda: solve(cart(initial=Box(x=1, v=Free(0))), method="paper"), "method=paper cannot choose v"),
        (
            lambda: solve(cart(terminal_constraints=lambda s, t, x, p: {f"end {t.numel()}": x[..., 0]})),
            r"Mine.terminal_constraints gave the keys \['end 26'\] on one call and \['end 1'\] on another",
        ),
        (lambda: solve(cart(path_equalities=lambda s, t, x, u, p: {"a": 1.0})), r"path_equalities\['a'\].*not float"),
        (lambda: solve(cart(path_equalities=lambda s, t, x, u, p: {1: t})), "name of a constraint must be text"),
        (lambda: solve(cart(boundary_constraints=lambda s, t, x, p: x)), "Mine.boundary_constraints failed"),
        (lambda: solve(cart(boundary_conditions=lambda s, t, x0, x, p: x)), "Did you mean boundary_constraints"),
        (lambda: solve(cart(terminal_inequality=lambda s, t, x, p: x)), "Did you mean terminal_inequalities"),
        (lambda: solve(cart(path_equality=lambda s, t, x, u, p: x)), "Did you mean path_equalities"),
        (lambda: solve(cart(initial_time=2.0)), "Did you mean start_time"),
        (
            lambda: solve(cart(parameters=Box(k=Free(1)), terminal_cost=lambda s, t, x, p: p[..., 0].detach() ** 2)),
            "terminal_cost depends on p.* by k",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_break_at_the_very_end_is_not_refused_for_its_rounding():
    assert Model(cart(start_time=0.7, horizon=0.1, breaks=(0.8,))).breaks == []


def test_a_limit_that_is_left_out_is_zero_for_a_horizon_alone():
    model = Model(cart(horizon=Free(2.0), parameters=Box(k=Free(-2.0))))
    assert (model.horizon_limits, model.choice_limits) == ((0, math.inf), [(-math.inf, math.inf)])


def test_every_kind_at_once_over_a_family(trained):
    solution = load(trained(*LAUNCH), Launch())
    path = flown(Launch(), solution, [1.7, math.nan], [math.nan])
    assert solution.status == "converged"
    assert (path.cost, path.x[0, 1], *path.p) == pytest.approx(Launch.optimum(1.7), rel=2e-4)
    assert solution.state(3.0, {"x": 1.7}) == pytest.approx(solution.state(3.0, [1.7, 99.0], [-5.0]), abs=0)
    with pytest.raises(InputError, match="x0 holds a value that is not finite"):
        solution.design([math.nan, 0.0])
    x0 = torch.tensor([1.7, math.nan], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(solution.design(x0), x0)[0].tolist() == pytest.approx(
        [Launch.optimum(1)[2], 0], abs=1e-3
    )

    refined = solution.refine([[1.2, math.nan], [2.5, math.nan]])
    assert refined.status == ["converged"] * 2
    assert (refined.cost([2.5, 0]), refined.state(3.0)[1, 1], *refined.design()[1]) == pytest.approx(
        Launch.optimum(2.5), rel=1e-4
    )
    warm = solve(Launch(), warm_start=solution)
    assert warm.metrics["inner_iterations"] < solution.metrics["inner_iterations"]
    assert warm.design([1.7, 0]) == pytest.approx(path.p, rel=1e-4)


def test_a_first_order_optimizer_chooses_too():
    solution = quietly(
        Launch(), M=2, N=1, basis={"period": 100}, optimizer={"name": "lbfgs", "max_iter": 200}, al={"ell": 8}
    )
    assert (solution.state(3.0, [1.7, 0])[1], *solution.design([1.7, 0])) == pytest.approx(
        Launch.optimum(1.7)[1:], rel=2e-2
    )


def test_a_run_with_choices_resumes(command, trained, batches, tmp_path):
    whole = load(trained(*LAUNCH))
    command("train", *LAUNCH, WATCHED, "al.ell=1", "hydra.run.dir=run")
    assert command("train", "resume=run", "al.ell=30")[0] == 0
    assert len(batches) == whole.metrics["outer_iterations"]
    np.testing.assert_allclose(load(tmp_path / "run").design([1.7, 0]), whole.design([1.7, 0]), atol=1e-10)


def test_names_reach_the_metrics_and_tensorboard(trained):
    folder, names = trained(*LAUNCH), {"<at rest>", "arrived", "in step", "slow", "trim_upper_bound"}
    assert names <= set(json.loads((folder / "metrics.json").read_text())["violations"])
    assert {f"violation/{name}" for name in names} <= set(EventAccumulator(str(folder)).Reload().Tags()["scalars"])


@pytest.mark.parametrize("text", ["x\n1.7\n", "trim,v,x\nnan,,1.7\n", "1.7 nan nan\n"])
def test_a_point_file_needs_no_choices_and_gets_them(text, trained, command, tmp_path):
    (tmp_path / "in.csv").write_text(text)
    assert command("evaluate", f"run={trained(*LAUNCH)}", "points=in.csv", "out=out.csv", "times=2")[0] == 0
    first, last = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert [float(first[key]) for key in ("cost", "v_0", "trim")] == pytest.approx(Launch.optimum(1.7), rel=2e-4)
    assert (first["t"], last["t"], last["extrapolated"]) == ("3", "4", "0")


def example(name, problem):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))[problem]()


# The figures of the examples are CasADi's, from `python -m benchmarks.example_references`.
def test_the_quickest_climb():
    problem = example("quickest_climb", "Climb")
    path = flown(problem, solve(problem))
    assert path.cost == pytest.approx(320.4702, rel=1e-4)
    assert path.x[-1, :3] == pytest.approx([19994.88, 295.092, 0], rel=2e-4, abs=2e-4)


def test_the_walking_gait():
    problem = example("walking_gait", "Gait")
    path = flown(problem, solve(problem), [-0.3, math.nan])
    assert path.cost == pytest.approx(0.7078943, rel=1e-4)
    assert (path.t[-1], path.x[0, 1]) == pytest.approx((0.4642046, 1.3608809), rel=1e-3)
    assert path.x[-1] == pytest.approx([0.3, path.x[0, 1] / math.cos(0.6)], rel=2e-4)


def test_the_spring_and_the_gear():
    problem = example("spring_and_gear", "Arm")
    path = flown(problem, solve(problem), p=[1.5, math.nan, math.nan])
    assert path.cost == pytest.approx(2.5727792, rel=1e-4)
    assert path.p == pytest.approx([1.5, 40.69222, 2.979378], rel=1e-3)
    assert path.x[-1] == pytest.approx([0.5, 0], abs=3e-4)


def test_an_integral_that_has_no_slope_at_rest_gets_a_size():
    solver, _ = solver_at_guess(RECIPES["LittleWear"](), Grid(Mesh(), 1, 1))
    assert solver.scales.state[2] > 1e-3


def gentle_cost():
    """The force falls at its limit until it turns, and then rises in a straight line."""

    def force(t, turn):
        slope = (2 * turn**2 + 4 * turn * (2 - turn)) * 2 / (2 - turn) ** 2
        return -4 * min(t, turn) + slope * max(t - turn, 0)

    turn = brentq(lambda turn: quad(lambda t: (2 - t) * force(t, turn), 0, 2, points=[turn])[0] + 1, 0.1, 1)
    return quad(lambda t: force(t, turn) ** 2, 0, 2, points=[turn])[0]


def little_wear_cost():
    def speed(k):
        return CubicSpline(t := np.linspace(-1, 1, 801), (1 - np.cosh(k * t) / np.cosh(k)) / (2 - 2 * np.tanh(k) / k))

    def integral(curve):
        return quad(lambda t: curve(t) ** 2, -1, 1)[0]

    return integral(speed(brentq(lambda k: integral(speed(k)) - 0.55, 0.1, 20)).derivative())


def windy_cost():
    def moment(power):
        return quad(
            lambda t: (2 - t) ** power * np.interp(t, [0, 0.5, 0.8, 2], [0, 3, -1, 0]), 0, 2, points=[0.5, 0.8]
        )[0]

    needed = np.array([-moment(0), -1 - moment(1)])
    return needed @ np.linalg.solve([[2, 2], [2, 8 / 3]], needed)


def coasting_cost():
    measured = CubicSpline([0.0, 0.5, 1.0, 1.5, 2.0], [1.0, 0.71, 0.49, 0.35, 0.25])
    return minimize_scalar(lambda drag: quad(lambda t: (np.exp(-drag * t) - measured(t)) ** 2, 0, 2, points=[1])[0]).fun


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("Gentle", gentle_cost),
        ("LittleWear", little_wear_cost),
        ("LeastPeak", lambda: 1.0),
        ("Windy", windy_cost),
        ("Coasting", coasting_cost),
    ],
)
def test_the_recipes(name, optimum):
    problem = RECIPES[name]()
    path = flown(problem, solve(problem))
    assert path.cost == pytest.approx(optimum(), rel=1e-4)
    assert name == "Coasting" or path.x[-1, :2] == pytest.approx([0, 0], abs=2e-4)


def test_the_waypoints_recipe_is_a_cubic_spline():
    path, t = CubicSpline([0, 0.7, 2], [1, 1.5, 0], bc_type="clamped"), np.linspace(0, 2, 21)
    flight = solve(RECIPES["Detour"]()).simulate(times=21)
    assert flight.cost == pytest.approx(quad(lambda t: path(t, 2) ** 2, 0, 2, points=[0.7])[0], rel=1e-4)
    np.testing.assert_allclose(flight.state[:, 0], path(t), atol=2e-4)
