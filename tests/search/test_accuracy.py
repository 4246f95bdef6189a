"""Solutions judged by SciPy's simulation against answers that the solver never sees."""

import numpy as np
import pytest
import torch
from commands import MESHED, quietly
from field_problems import FIELD_PROBLEMS
from judge import BARS, judge, references

from fourier_ocp import load, solve
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.particle import Particle
from fourier_ocp.report.exact import game_optimum, particle_optimum

T = np.linspace(0, 1, 11)


def exact_members(problem, solution, count=10):
    optimum = particle_optimum if isinstance(problem, Particle) else game_optimum
    starts = solution.family.sample(count, torch.Generator().manual_seed(5)).numpy()
    return [{"x0": x0, "p": [], "cost": optimum(problem, x0, problem.T * T).cost} for x0 in starts]


# The two that take longest are left to `python -m benchmarks accuracy`.
@pytest.mark.parametrize("name", [name for name in BARS if name not in ("van_der_pol_bounded", "rps_long")])
def test_each_default_config_meets_its_bar(name, trained):
    solution = load(trained(f"problem={name}"))
    gap, miss = judge(solution.known_problem(), solution, references(name))
    assert solution.status == "converged"
    assert gap <= BARS[name][0]
    assert miss <= BARS[name][1]
    assert gap < 1e-8 or 0.1 < solution.metrics["gap"] / gap < 10


def test_refining_makes_up_for_a_coarse_surface_of_a_saturated_control(trained):
    solution, members = load(trained(*MESHED)), references("van_der_pol_bounded")[:4]
    refined = solution.refine([member["x0"] for member in members], tol=1e-4)
    assert set(refined.status) == {"converged"}
    assert judge(solution.known_problem(), refined, members).gap <= 1e-4 < solution.metrics["gap"]


@pytest.mark.parametrize(
    ("overrides", "bar"),
    [
        ("problem=rps basis.M=5", 1e-5),
        ("problem=rps problem.T=7 problem.r=0.15 problem.floor=0.12", 1e-6),
        ("problem=rps problem.T=4 problem.r=0.3 problem.floor=0.08", 1e-6),
        ("problem=rps_fixed problem.T=9 problem.r=0.1", 1e-8),
        ("problem=lq2d problem.T=2.5 problem.r=1", 1e-6),
    ],
)
def test_the_bars_hold_with_other_settings(overrides, bar, trained):
    solution = load(trained(*overrides.split()))
    problem = solution.known_problem()
    assert judge(problem, solution, exact_members(problem, solution)).gap <= bar


@pytest.mark.parametrize("name", FIELD_PROBLEMS)
def test_problems_from_other_fields_need_no_help(name):
    problem = FIELD_PROBLEMS[name]()
    assert max(judge(problem, solve(problem, tol=1e-4), references(name))) <= 1e-4


@pytest.mark.parametrize("name", ["lq2d", "rps", "rps5"])
def test_the_exact_answers_agree_with_casadi(name):
    problem = {"lq2d": Particle(v=(1, 3)), "rps": CirculantGame(), "rps5": CirculantGame(5)}[name]
    for member in references(name)[:3]:
        exact = (particle_optimum if name == "lq2d" else game_optimum)(problem, np.array(member["x0"]), problem.T * T)
        assert exact.cost == pytest.approx(member["cost"], rel=1e-7)
        np.testing.assert_allclose(exact.control, member["control"], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "optimum", "tolerance"), [("lq", particle_optimum, 1e-4), ("rps", game_optimum, 5e-4)]
)
def test_costates_agree_with_the_euler_lagrange_solution(name, optimum, tolerance, trained):
    solution = load(trained(f"problem={name}", "basis.M=9", "basis.N=8"))
    problem = solution.known_problem()
    for member in references(name):
        exact = optimum(problem, np.array(member["x0"]), problem.T * T).costate
        np.testing.assert_allclose(solution.costate(problem.T * T, member["x0"]), exact, atol=tolerance)


@pytest.mark.parametrize(
    ("name", "problem", "orders"),
    [
        ("rps_fixed", CirculantGame(start=[7 / 30, 1 / 3, 13 / 30]), [{"M": M} for M in (1, 2, 3, 4)]),
        ("rps", CirculantGame(), [{"M": 7, "N": N} for N in (1, 2, 4, 6)]),
    ],
)
def test_error_falls_geometrically_and_is_reported_truly(name, problem, orders):
    solutions = [quietly(problem, **order) for order in orders]
    gaps = np.array([judge(problem, solution, references(name)).gap for solution in solutions])
    assert (gaps[1:] < gaps[:-1] / 4).all()
    for solution, gap in zip(solutions, gaps, strict=True):
        assert solution.status == "inaccurate" or gap <= 1e-4
        assert gap < 1e-8 or 0.1 < solution.metrics["gap"] / gap < 10
    assert solutions[0].status == "inaccurate"


def test_the_cost_surface_is_as_good_as_it_says(trained):
    solution, members = load(trained("problem=rps")), references("rps")
    costs = np.array([member["cost"] for member in members])
    error = np.abs(solution.cost([member["x0"] for member in members]) - costs).max() / costs.mean()
    assert error < 2 * solution.metrics["cost_error"] < 1e-4
