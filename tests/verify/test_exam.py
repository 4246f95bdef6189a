"""The last check: what it finds in corners, far valleys and saddles, and what it says that it has shown."""

import itertools
import math
import re
import time

import numpy as np
import pytest
import torch
from commands import quietly
from fooling_problems import (
    FarDesign,
    FarWell,
    Heat,
    HeatInOneOfManyCorners,
    HeatOnAnEdge,
    LockIn,
    NarrowBand,
    SaddleInACorner,
    Spin,
    Swing,
    ThreeLevels,
    WellInACorner,
)
from judge import flown

from fourier_ocp import Box, load, solve
from fourier_ocp.problems.classics import VanDerPol
from fourier_ocp.verify import exam, reference, rivals

TOL = 1e-3
# The first orders alone, so that no test waits for patches over many axes.
BRIEFLY = {"tol": TOL, "N": 1, "search": {"stages": 2}}


class Given:
    """Stands in for a solution, so that the judge flies a control of the test's own."""

    def __init__(self, solution, control):
        self.solution, self.given = solution, control

    def __getattr__(self, name):
        if name == "atlas":
            raise AttributeError(name)
        return getattr(self.solution, name)

    def control(self, t, *member):
        return self.given(np.atleast_2d(t))


@pytest.mark.parametrize("problem", [Heat(), HeatInOneOfManyCorners(), HeatOnAnEdge()], ids=lambda p: type(p).__name__)
def test_a_limit_that_only_a_few_members_reach_is_seen(problem):
    solution = quietly(problem, **BRIEFLY)
    breach = flown(problem, solution, [0.0], problem.hottest).x.max() - problem.bounds["x"][1]
    assert (solution.status, breach > 2 * TOL) == ("inaccurate", True)
    assert solution.metrics["miss"] > breach / 2


@pytest.mark.parametrize("problem", [WellInACorner(), SaddleInACorner()], ids=lambda p: type(p).__name__)
def test_a_better_optimum_in_a_corner_is_seen(problem):
    solution, corner = quietly(problem, **BRIEFLY), [1.0] * len(problem.parameters.ranges)
    x0 = solution.family.low[:1]
    gap = (flown(problem, solution, x0, corner).cost - problem.least(x0, corner)) / solution.metrics["typical_cost"]
    assert (solution.status, gap > 2 * TOL) == ("inaccurate", True)
    assert solution.metrics["gap"] > gap / 2


def test_a_far_well_is_found_though_all_looks_convex():
    problem = FarWell()
    solution = solve(problem, tol=TOL)
    for x0 in ([0.5], [0.77], [1.0]):
        assert flown(problem, solution, x0).cost == pytest.approx(problem.least(x0, []), rel=TOL)
    alone = solve(problem, tol=TOL, starts=1)
    assert alone.cost([0.77]) > 1.9 and "no other first guess was tried" in alone.message


def test_a_far_well_is_found_between_bounds_that_are_a_formality():
    class Wide(FarWell):
        bounds = {"u": (-1e9, 1e9)}

    assert solve(Wide(), tol=TOL).cost([0.77]) == pytest.approx(Wide().least([0.77], []), rel=TOL)


def test_a_far_design_is_found():
    assert flown(FarDesign(), solve(FarDesign(), tol=TOL)).cost == pytest.approx(0.5 + math.tanh(1), rel=TOL)


def test_a_narrow_band_of_the_family_is_seen():
    solution = solve(NarrowBand(), tol=TOL)
    for q in np.linspace(0.315, 0.328, 7):
        push = math.exp(-(((q - 0.3217) / 0.002) ** 2))
        assert flown(NarrowBand(), solution, [0.0], [q]).cost == pytest.approx((1 - push) ** 2 / 2, abs=TOL / 2)


@pytest.mark.parametrize("problem", [Spin(), Swing(), LockIn(), ThreeLevels()], ids=lambda p: type(p).__name__)
def test_a_plant_at_rest_is_driven_at_resonance(problem):
    solution = solve(problem, tol=TOL)
    good, idle = (flown(problem, Given(solution, u)).cost for u in (problem.good, lambda t: 0 * problem.good(t)))
    assert flown(problem, solution).cost < good * (1 + TOL) < idle / 4


def test_a_saddle_is_left_without_any_other_guess():
    gain = 5 - math.sin(340) / 68
    assert solve(LockIn(), tol=TOL, starts=1).cost() == pytest.approx(1 / gain - 1 / (4 * gain**2), rel=TOL)


def test_a_users_cheaper_guess_never_loses(monkeypatch):
    class Guided(Spin):
        def guess(self, t, x0, p):
            return x0, 0.1 * (11 * t[..., None]).cos()

    monkeypatch.setattr(rivals, "_below_saddles", lambda examiner, found, rows: found)
    solution = solve(Guided(), tol=TOL, starts=1)
    assert solution.cost() < flown(Spin(), Given(solution, Spin().good)).cost * (1 + TOL)


@pytest.mark.parametrize("feedback", [False, True])
def test_the_message_and_the_report_state_what_was_solved(feedback, monkeypatch, tmp_path):
    class Few(VanDerPol):
        initial = Box(x=(0.9, 1.0), v=(0.0, 0.2))

    solved, of = [], reference.Examiner.of
    monkeypatch.setattr(
        reference.Examiner, "of", lambda self, curves: solved.append(curves.members) or of(self, curves)
    )
    solution = solve(Few(), tol=TOL, feedback=feedback)
    count, share = re.search(
        r"None of ([\d,]+) new .* fewer than ([\d.]+)% .* 95% confidence", solution.message
    ).groups()
    count, members = int(count.replace(",", "")), torch.cat(solved).unique(dim=0)
    # Were that share to miss, so many draws would all pass less than once in twenty runs.
    assert count >= 300 and (1 - float(share) / 100) ** count < 0.05
    assert len(members) > count
    assert {*map(tuple, solution.family.corners().tolist())} <= {*map(tuple, members.tolist())}
    page = load(solution.save(tmp_path)).report(tmp_path / "report.html", members=4).read_text()
    assert f"fewer than {share}% of all starts" in page


def test_a_dear_member_gets_a_smaller_sample_but_never_none():
    sizes = [exam.sample_size(work) for work in 10.0 ** np.arange(12)]
    assert sizes == sorted(sizes, reverse=True) and (sizes[0], sizes[-1]) == (3000, 30)


@pytest.mark.parametrize("problem", [FarWell(), NarrowBand()], ids=lambda p: type(p).__name__)
def test_a_busy_machine_gives_the_same_answer(problem, monkeypatch):
    def with_pace(seconds):
        ticks = itertools.count()
        monkeypatch.setattr(time, "perf_counter", lambda: seconds * next(ticks))
        solution = solve(problem, tol=TOL, search={"seconds": 1e9}, progress=False)
        return solution.message, solution.control([0.3], solution.family.corners().numpy()[:, :1], *given).tolist()

    given = [[0.32]] if problem.parameters else []
    assert with_pace(1e-9) == with_pace(1.0)
