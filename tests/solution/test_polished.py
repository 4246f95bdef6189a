"""Polished queries, as users meet them: in Python, from a file, in point files, in C and in the report."""

import csv
import ctypes
import json
import pickle
import runpy
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from browser import typed
from commands import ROOT, quietly
from judge import DATA, judge
from stored_problems import Ramp
from wide_problems import WIDE, Buoy

from fourier_ocp import Box, ConvergenceWarning, ExtrapolationWarning, InputError, Problem, Table, load, solve
from fourier_ocp.members.answers import Answers
from fourier_ocp.optim.native import library
from fourier_ocp.problems.classics import BoundedVanDerPol
from fourier_ocp.problems.particle import Particle

RAMP = ("problem=custom", f"problem.source={ROOT}/tests/stored_problems.py:Ramp", "tol=1e-3")
X0, P = np.array([[0.2], [0.9], [0.5]]), np.array([[3, 3, -1, 0.9], [-1, 2.5, 3, 0.1], [1, -0.5, 2, 0.5]])
# The second has no solution.
MIXED, T = np.array([P[0], [0, 0, 0, 2.5], P[2]]), np.linspace(0, 3, 8)


@pytest.fixture
def ramp(trained):
    return load(trained(*RAMP))


@pytest.fixture(scope="module")
def buoy():
    return solve(Buoy(), tol=1e-3)


def test_limits_over_many_axes_are_polished_unasked_and_only_then(ramp):
    assert (ramp.status, ramp.metrics["polished_share"]) == ("converged", 1)
    assert "Queries are polished in all of the family" in ramp.message and " ms." in ramp.message
    for settings in (
        {"polish": False, "search": {"max_members": 30}},
        {"N": 1},
        {"M": 1, "search": {"max_members": 30}},
    ):
        rough = quietly(Ramp(), tol=1e-2, **settings)
        assert (rough.status, rough.metrics["polished_share"]) == ("inaccurate", 0)
    assert solve(Particle()).metrics["polished_share"] == 0


@pytest.mark.parametrize("make", WIDE)
def test_a_wide_family_agrees_with_casadi(make, buoy):
    solution = buoy if make is Buoy else solve(make(), tol=1e-3 if make.__name__ == "Outbreak" else 3e-3)
    members = json.loads((DATA / "wide_references.json").read_text())[make.__name__]
    gap, miss = judge(make(), solution, members)
    assert (solution.metrics["polished_share"], gap < solution.metrics["tol"], miss < 0.02) == (1, True, True)


@pytest.mark.parametrize(
    "settings", [{}, {"M": 5, "N": 1}, {"optimizer": "lbfgs", "M": 4, "N": 1}, {"engine": "torch"}], ids=str
)
def test_polishing_can_be_asked_for(settings):
    solution, exact = quietly(Particle(), polish=True, **settings), solve(Particle(), tol=1e-7)
    assert solution.metrics["polished_share"] == 1
    np.testing.assert_allclose(solution.cost([[0.3, 1], [4.4, 1]]), exact.cost([[0.3, 1], [4.4, 1]]), rtol=1e-4)


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match="polish must be one of auto, true, false"):
        solve(Particle(), polish="yes")
    with pytest.raises(InputError, match="polish=true is for queries in open loop"):
        solve(Particle(), polish=True, feedback=True)


def in_c(solution, folder, name="ocp"):
    source = solution.export(folder / f"{name}.c")
    flags = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror", "-O1", "-shared", "-fPIC"
    subprocess.run(["gcc", *flags, source, "-o", folder / "ocp.so", "-lm"], check=True)
    assert "alloc" not in subprocess.check_output(["nm", "-u", folder / "ocp.so"], text=True)
    loaded = ctypes.CDLL(str(folder / "ocp.so"))

    def call(function, size, x0, p, *time):
        arrays = np.array(x0, float), np.array(p, float), np.empty(size)
        addresses = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        return getattr(loaded, f"{name}_{function}")(*map(ctypes.c_double, time), *addresses), arrays[2]

    return call


def assert_same_in_c(solution, folder, count):
    call, n = in_c(solution, folder), len(solution.states)
    for member in solution.family.sample(count, torch.Generator().manual_seed(1)).numpy():
        x0, p = member[:n], member[n:]
        for name, time in (("control", [0.7]), ("state", [1.9]), ("cost", []), ("horizon", []), ("design", [])):
            expected = getattr(solution, name)(*time, x0, p)
            status, found = call(name, expected.size, x0, p, *time)
            assert status == 0
            np.testing.assert_allclose(found, expected, atol=1e-6)
    return call


def test_only_the_patches_that_miss_tol_are_polished(tmp_path):
    solution = load(solve(BoundedVanDerPol(), tol=2e-3, search={"max_members": 700}).save(tmp_path))
    assert (solution.status, 0 < solution.metrics["polished_share"] < 1) == ("converged", True)
    x0 = solution.family.sample(40, torch.Generator().manual_seed(0))[:, :2]
    refined, tracked = solution.refine(x0.numpy(), check=False), x0.clone().requires_grad_()
    assert np.abs(solution.simulate(x0.numpy()).cost - refined.cost()).max() < 2e-3 * refined.cost().mean()
    (gradient,) = torch.autograd.grad(solution.cost(tracked).sum(), tracked)
    np.testing.assert_allclose(gradient, refined.costate(0.0), atol=0.1)
    assert_same_in_c(solution, tmp_path, 12)


def test_the_cheaper_of_two_valleys_answers_also_from_a_file_and_in_c(buoy, tmp_path):
    solution = load(buoy.save(tmp_path))
    assert solution.metrics["branches"] == 2
    assert np.sign(solution.state(2.0, [[-2.5, 0.01], [-2.5, -0.01]], [0, 0])[:, 1]).tolist() == [1, -1]
    assert_same_in_c(solution, tmp_path, 6)


def test_a_member_without_a_solution_is_named_and_harms_no_other(ramp, tmp_path):
    with pytest.warns(ExtrapolationWarning), pytest.warns(ConvergenceWarning, match=r"1 of 3 .* member 1 \(x=0.9, "):
        control, cost = ramp.control(T, X0, MIXED), ramp.cost(X0, MIXED)
    np.testing.assert_array_equal(control[[0, 2]], ramp.control(T, X0, P)[[0, 2]])
    assert (np.isinf(cost).tolist(), np.abs(control).max() <= 1) == ([False, True, False], True)
    call = assert_same_in_c(ramp, tmp_path, 3)
    assert [call("control", 1, X0[0], p, 1.0)[0] for p in (MIXED[1], [4, 0, 0, 0], [np.nan] * 4)] == [2, 1, -1]


def test_in_a_family_with_an_infeasible_part_each_member_has_its_own_error():
    wide = type("Wide", (Ramp,), {"parameters": Box(wish=([1.0] * 3, [1.0] * 3), least=(0.0, 2.3))})
    solution = quietly(wide(), tol=1e-2, polish=True)
    assert (solution.status, "infeasible" in solution.message) == ("not_converged", True)
    good, bad = solution.error([0.5], [[1, 1, 1, 0.5], [1, 1, 1, 2.2]])
    assert (good < 1e-2, bad) == (True, np.inf)


def test_a_large_query_is_solved_in_batches_and_the_last_is_kept(ramp, monkeypatch):
    sizes, curves, whole = [], Answers.curves, ramp.state(np.outer([1, 0.5, 0.2], T), X0, P)
    monkeypatch.setattr(Answers, "curves", lambda self, members: sizes.append(len(members)) or curves(self, members))
    ramp.cost(X0, P), ramp.control(T, X0, P), ramp.simulate(X0, P)
    small = replace(ramp, record=ramp.record | {"batch_size": 2})
    np.testing.assert_array_equal(small.state(np.outer([1, 0.5, 0.2], T), X0, P), whole)
    assert sizes == [2, 1]
    assert ramp.control(T, X0[:0], P[:0]).shape == (0, len(T), 1)


def test_a_file_a_pickle_and_torch_alone_give_the_same(ramp, monkeypatch, tmp_path):
    expected = ramp.control(T, X0, P)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ramp)).control(T, X0, P), expected)
    monkeypatch.setattr(library, "libraries", dict)
    np.testing.assert_allclose(load(ramp.save(tmp_path)).control(T, X0, P), expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*nearest single series")
def test_whatever_has_only_the_surface_warns(ramp, tmp_path):
    bare = replace(ramp, traced=None)
    for ask in (ramp.module, ramp.paper_coefficients, lambda: bare.control(T, X0, P), lambda: bare.cost(X0, P)):
        with pytest.warns(ConvergenceWarning, match="only a first guess"):
            ask()
    with pytest.warns(ConvergenceWarning, match="only a first guess"):
        exported = runpy.run_path(ramp.export(tmp_path / "ocp.py"))
    with pytest.warns(UserWarning, match="only a first guess"):
        exported["control"](T, X0, P)
    with pytest.warns(ConvergenceWarning, match="only a first guess"):
        assert in_c(bare, tmp_path)("control", 1, X0[0], P[0], 1.0)[0] == 1
    assert np.isinf(bare.error(X0, P)).all()


@pytest.mark.filterwarnings("default")
def test_a_dictionary_and_a_point_file_may_hold_a_forecast(ramp, trained, command, tmp_path):
    expected = ramp.cost(X0, P)
    np.testing.assert_array_equal(ramp.cost({"x": X0[:, 0], "least": P[:, 3], "wish": P[:, :3]}), expected)
    with pytest.raises(InputError, match=r"stands for wish_0 to wish_2.* Its shape is \[4\]"):
        ramp.cost({"x": 0.5, "least": 0.5, "wish": P[0]})
    np.savetxt(
        tmp_path / "days.csv", np.c_[MIXED, X0], delimiter=",", header="wish_0,wish_1,wish_2,least,x", comments=""
    )
    code, output = command("evaluate", f"run={trained(*RAMP)}", "points=days.csv", "times=2", "out=out.csv")
    rows = [*csv.DictReader((tmp_path / "out.csv").read_text().splitlines())][::2]
    assert (code, "member 2 (x=0.9" in output) == (0, True)
    assert [float(row["cost"]) for row in rows] == [expected[0], np.inf, expected[2]]


def test_the_report_judges_the_polished_answers_and_its_explorer_says_what_it_shows(ramp, tmp_path):
    page = ramp.report(tmp_path / "report.html", members=8).read_text()
    assert "You can rely on this answer" in page
    (shown,) = typed(tmp_path, tmp_path, [])
    assert "only the first guess, from which a query is polished" in shown["trust"]
    np.testing.assert_allclose(ramp.plot(X0[0], P[0]).axes[1].lines[0].get_ydata()[-1], ramp.state(3.0, X0[0], P[0]))


def test_a_polished_solution_is_a_warm_start(ramp):
    solution = solve(Ramp(), tol=1e-2, warm_start=ramp)
    assert (solution.metrics["polished_share"], len(solution.record["stages"])) == (1, 2)


@pytest.mark.parametrize("name", ["control", "state", "costate"])
def test_one_member_in_plain_arrays_gets_the_batchs_answer_without_torch(ramp, name, monkeypatch):
    expected, costs = getattr(ramp, name)(T, X0, P), ramp.cost(X0, P)
    with monkeypatch.context() as patched:
        patched.setattr(Answers, "curves", None)
        for row in (0, 1, 0):
            np.testing.assert_allclose(getattr(ramp, name)(T, X0[row], P[row]), expected[row], atol=1e-12)
            np.testing.assert_allclose(getattr(ramp, name)(T[3], X0[row], P[row]), expected[row, 3], atol=1e-12)
            assert (ramp.cost(X0[row], P[row]), ramp.horizon(X0[row], P[row])) == (costs[row], 3)
    with pytest.raises(InputError, match="t must lie between"):
        getattr(ramp, name)(3.1, X0[0], P[0])
    with pytest.warns(ExtrapolationWarning), pytest.warns(ConvergenceWarning, match="polish failed"):
        getattr(ramp, name)(T, X0[1], MIXED[1])


def test_between_the_steps_of_a_forecast_the_controls_are_constant_where_that_is_enough(ramp, tmp_path):
    battery = runpy.run_path(ROOT / "examples" / "battery.py")["Battery"]
    hours = type(
        "Hours",
        (battery,),
        {"horizon": 4.0, "parameters": Box(price=([10] * 4, 40)), "price": Table(range(4), kind="step")},
    )
    solution, member = load(solve(hours(), tol=1e-3).save(tmp_path)), ([3.0], [12, 35, 20, 30])
    assert (solution.metrics["M"], solution.metrics["polished_share"], ramp.metrics["M"]) == (0, 1, 1)
    assert solution.simulate(*member).cost == pytest.approx(solution.refine(*member, tol=1e-6).cost(), rel=1e-3)
    assert_same_in_c(solution, tmp_path, 2)


def test_a_hundred_axes():
    class Tracker(Problem):
        states, controls, horizon = ("x",), ("u",), 1.0
        initial, parameters = Box(x=0.0), Box(wish=(0, np.linspace(1, 2, 100)))
        wish = Table(np.arange(100) / 100, kind="step")

        def dynamics(self, t, x, u, p):
            return u

        def running_cost(self, t, x, u, p):
            return (u[..., 0] - self.wish(t, values=p)) ** 2 + x[..., 0]

    solution, wishes = solve(Tracker(), tol=1e-3), np.random.default_rng(0).random(100)
    t = (np.arange(100) + 0.5) / 100
    np.testing.assert_allclose(solution.control(t, p={"wish": wishes})[:, 0], wishes - (1 - t) / 2, atol=1e-6)
    assert solution.metrics["members"] < 500
