"""The mesh in time: what it solves, how it is set, and all that uses a solution on it."""

import math

import numpy as np
import published_problems as published
import pytest
import torch
from commands import quietly
from hard_problems import Scalar
from judge import judge, references

from fourier_ocp import Box, ConvergenceWarning, Free, InputError, Problem, load, solve
from fourier_ocp.problems.classics import Brachistochrone, MinimumTime
from fourier_ocp.problems.game import CirculantGame


class Switch(Problem):
    """Full throttle, then full braking, with the switch at an irrational share of the horizon."""

    states = ("x", "v")
    controls = ("u",)
    horizon = Free(3.0, 0.1, 20.0)
    initial = Box(x=-1.0, v=0.0)
    bounds = {"u": (-math.pi, 1.0)}
    optimum = math.sqrt(2 * (1 + 1 / math.pi))

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u], -1)

    def terminal_cost(self, t, x, p):
        return t

    def terminal_constraints(self, t, x, p):
        return x


class Tariff(Scalar):
    """Effort costs four times as much from t = 1.234 on."""

    def running_cost(self, t, x, u, p):
        return torch.where(t < 1.234, 1.0, 4.0) * u[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return x

    @staticmethod
    def optimum(x, horizon=3.0):
        return x**2 / (1.234 + (horizon - 1.234) / 4)


class OpenTariff(Tariff):
    horizon = Free(3.0, 0.5, 20.0)

    def terminal_cost(self, t, x, p):
        return 0.05 * t


def tariff_members():
    return [{"x0": [x], "p": [], "cost": Tariff.optimum(x)} for x in (1.0, 1.37, 2.0)]


@pytest.fixture(scope="module")
def tariff():
    return solve(Tariff())


@pytest.mark.parametrize(
    "problem",
    [published.Steering, published.CatalystMixing, published.Goddard, published.Hypersensitive, published.Robbins],
)
def test_published_problems_need_no_guess(problem):
    gap, miss = judge(problem(), solve(problem()), published.the_member(problem()))
    assert gap <= 1e-4
    assert miss <= 1e-4


def test_the_mesh_closes_in_on_a_switch():
    solution = solve(Switch(), tol=1e-6)
    gap, miss = judge(Switch(), solution, published.the_member(Switch()))
    assert max(gap, miss) <= 1e-6
    switch = math.pi / (1 + math.pi) * solution.horizon()
    np.testing.assert_allclose(solution.control([switch - 0.01, switch + 0.01])[:, 0], [1, -math.pi], atol=1e-2)
    assert solution.metrics["segments"] < 40


def test_a_smooth_problem_stays_on_one_series(trained):
    assert load(trained("problem=rps")).metrics["segments"] == 1
    assert solve(CirculantGame(start=[0.2, 0.3, 0.5])).metrics["segments"] == 1


def test_a_jump_that_was_not_declared_becomes_a_knot(tariff):
    assert np.abs(np.array(tariff.surfaces.mesh.shares) * 3 - 1.234).min() < 1e-12
    assert judge(Tariff(), tariff, tariff_members()).gap < 1e-5


def test_breaks_do_not_count_against_the_limit_on_segments():
    class Hourly(Tariff):
        def running_cost(self, t, x, u, p):
            return (1 + (t * 200).floor() % 2) * u[..., 0] ** 2

    solution = solve(Hourly(), search={"max_segments": 20})
    assert solution.metrics["segments"] == 600
    assert solution.cost([1.5]) == pytest.approx(1.5**2 / 2.25, rel=1e-5)


def test_a_declared_break_becomes_a_knot():
    problem = Tariff()
    problem.breaks = (0.777,)
    assert np.abs(np.array(solve(problem).surfaces.mesh.shares) * 3 - 0.777).min() < 1e-12


@pytest.mark.parametrize(
    ("breaks", "message"), [(2.0, "tuple of times"), ((4.0,), "outside the horizon"), (("a",), "breaks")]
)
def test_bad_breaks_are_refused(breaks, message):
    problem = Tariff()
    problem.breaks = breaks
    with pytest.raises(InputError, match=message):
        solve(problem)


def test_a_break_keeps_its_time_under_a_free_horizon():
    solution = solve(OpenTariff())
    for x in (1.0, 1.5, 2.0):
        horizon = 4 * x / math.sqrt(0.2) - 3 * 1.234
        assert solution.horizon([x]) == pytest.approx(horizon, rel=1e-3)
        before, after = solution.control([1.234 - 1e-9, 1.234 + 1e-9], [x])[:, 0]
        assert before / after == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize(
    ("basis", "knots"),
    [({"segments": 4}, [0, 0.25, 0.5, 0.75, 1]), ({"segments": [0.1, 0.6]}, [0, 0.1, 0.6, 1]), ({"M": 3}, [0, 1])],
)
def test_a_given_mesh_is_kept(basis, knots):
    solution = quietly(MinimumTime(), basis=basis, search={"max_M": 4})
    assert solution.surfaces.mesh.shares == pytest.approx(knots)
    assert solution.metrics["segments"] == len(knots) - 1


@pytest.mark.parametrize("segments", [0, 2.5, [0.5, 0.2], [1.5], "many"])
def test_a_bad_mesh_is_refused(segments):
    with pytest.raises(InputError, match=r"basis\.segments"):
        solve(Tariff(), basis={"segments": segments})


def test_the_limit_on_segments_is_named():
    with pytest.warns(ConvergenceWarning, match=r"search\.max_segments=5"):
        assert solve(Switch(), tol=1e-7, search={"max_segments": 5}).metrics["segments"] <= 5


@pytest.mark.parametrize(
    "basis", [{"M": 2}, {"M": 8}, {"M": 1, "segments": 2}, {"M": 1, "segments": 7}, {"M": 2, "segments": 3}]
)
def test_too_small_a_mesh_reports_its_true_gap(basis):
    solution = quietly(Switch(), basis=basis)
    gap = judge(Switch(), solution, published.the_member(Switch())).gap
    assert solution.status == "inaccurate"
    assert 0.9 < solution.metrics["gap"] / gap < 2


def test_queries_and_their_gradients_on_segments(tariff):
    x0, t = torch.tensor([1.5], dtype=torch.float64, requires_grad=True), torch.tensor([0.5, 2.0], requires_grad=True)
    rates = -torch.tensor([1, 0.25], dtype=torch.float64) * Tariff.optimum(1.0)
    torch.testing.assert_close(tariff.control(t, x0)[:, 0], 1.5 * rates, atol=1e-4, rtol=0)
    torch.testing.assert_close(
        torch.autograd.grad(tariff.control(t, x0).sum(), x0)[0], rates.sum()[None], atol=1e-4, rtol=0
    )
    torch.testing.assert_close(
        torch.autograd.grad(tariff.state(t, x0).sum(), t)[0].double(), 1.5 * rates, atol=1e-4, rtol=0
    )
    np.testing.assert_allclose(tariff.costate([0.0, 2.9], [1.5]), 3 * Tariff.optimum(1.0), atol=1e-4)


def test_refine_and_warm_start_on_segments(tariff, tmp_path):
    stored = load(tariff.save(tmp_path / "tariff"), problem=Tariff())
    refined = stored.refine([[1.2], [2.6]], tol=1e-8)
    assert refined.status == ["converged"] * 2
    np.testing.assert_allclose(refined.cost(), Tariff.optimum(np.array([1.2, 2.6])), rtol=1e-8)
    warm = solve(Tariff(), warm_start=stored)
    assert warm.surfaces.mesh == tariff.surfaces.mesh
    assert warm.metrics["inner_iterations"] < tariff.metrics["inner_iterations"]


def test_paper_coefficients_say_what_the_projection_loses(tariff):
    with pytest.warns(UserWarning, match="nearest single series"):
        control, state = (tariff.paper_coefficients(of) for of in ("control", "state"))
    assert 0.2 < control.round_trip_error < 0.6
    assert 1e-3 < state.round_trip_error < 0.05


def test_the_drive_of_a_saturated_control_goes_on_beyond_its_bound():
    class Limited(Scalar):
        bounds = {"u": (-1.2, None)}

        def running_cost(self, t, x, u, p):
            return x[..., 0] ** 2 + u[..., 0] ** 2

    solution, x0 = solve(Limited()), torch.tensor([[2.0]], dtype=torch.float64)
    curves = solution.surfaces.curves(x0)
    drive = curves.mesh.along(curves.drive, x0.new_zeros(1), curves.horizon)
    assert float(drive) == pytest.approx(-float(solution.costate(0.0, x0)) / 2, rel=1e-2)
    assert float(drive) < -2 < float(solution.control(0.0, x0)) == -1.2


def test_a_state_bound_on_one_series_is_reported_truly(trained):
    solution = load(trained("problem=bryson_denham", "basis.M=3"))
    assert (
        0.9 < solution.metrics["gap"] / judge(solution.known_problem(), solution, references("bryson_denham")).gap < 2
    )


def test_a_smooth_problem_that_needs_trials_still_gets_one_fourier_series():
    assert solve(Brachistochrone()).metrics["segments"] == 1
