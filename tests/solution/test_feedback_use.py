"""A trained feedback law: queries, flights, files, exports and the report."""

import ctypes
import io
import json
import runpy
import shutil
import subprocess
import warnings

import numpy as np
import pytest
import torch
from commands import ROOT
from feedback_problems import closed_loop
from judge import DATA, flown
from stored_problems import Steered
from watchers import WATCHED

from fourier_ocp import Box, ConvergenceWarning, ExtrapolationWarning, InputError, Problem, load, solve
from fourier_ocp.report.captions import SHOWN
from fourier_ocp.report.closed_loop import push_figure
from fourier_ocp.solution.solution import subject_of
from fourier_ocp.training import checkpoint

SOURCE = f"problem.source={ROOT}/tests/stored_problems.py:Steered"
STEERED = "problem=custom", SOURCE, "feedback=true", "tol=1e-3"
SAMPLE = DATA / "version_2" / "feedback"
X = np.array([[0.3, -0.1], [-0.9, 0.4], [0.8, 0.5]])
P = np.array([[1.2, 1], [1.9, 1], [1.5, 1]])


@pytest.fixture
def solution(trained):
    return load(trained(*STEERED), Steered())


def test_queries_take_one_time_or_one_each_and_answer_in_kind(solution):
    t, x = np.array([1.0, 1.05, 1.1]), X / 2
    each = solution.feedback(t, x, P)
    np.testing.assert_allclose(each, Steered().law(torch.tensor(x), torch.tensor(P)), atol=0.02)
    np.testing.assert_allclose([solution.feedback(*point) for point in zip(t, x, P, strict=True)], each, atol=1e-14)
    assert solution.feedback(1.0, {"x": 0.15, "v": -0.05}, {"pull": 1.2}) == pytest.approx(each[0])
    assert solution.feedback(t, x[0], P[0]).shape == solution.feedback(1.0, x, P[0]).shape == (3, 1)
    assert solution.feedback(1.0, x[:0], P[:0]).shape == (0, 1)
    assert isinstance(solution.law, torch.nn.Module)


def test_a_query_is_differentiable_in_time_state_and_parameter(solution):
    def law(t, x, pull):
        return solution.feedback(t, x, torch.stack([pull, torch.ones_like(pull)], 1))

    leaves = [torch.tensor(part, requires_grad=True) for part in (np.array([1.1, 1.2, 1.3]), X / 4, P[:, 0])]
    assert torch.autograd.gradcheck(law, leaves)


@pytest.mark.parametrize(("x", "p"), [([30.0, -1e6], P[0]), ([0.0, 0.0], [3.0, 1])])
def test_a_far_state_or_parameter_warns_and_stays_within_the_bounds(solution, x, p):
    with pytest.warns(ExtrapolationWarning, match="far from those") as caught:
        assert abs(solution.feedback(2.0, x, p)) <= Steered.limit
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.5, X, P), "between 1 and"),
        (([1, 2], X, P), "one for each of the 3"),
        ((1, X[:, :1], P), "x "),
        ((1, X), "Give p"),
        ((1, X, [1.5, 2]), "mass"),
        ((1, [np.nan, 0], P), "finite"),
        ((np.nan, X, P), "finite"),
    ],
)
def test_a_query_without_meaning_is_refused(solution, arguments, message):
    with pytest.raises(InputError, match=message):
        solution.feedback(*arguments)


def test_a_solution_without_a_law_names_the_setting(trained):
    with pytest.raises(InputError, match="feedback=true"):
        load(trained("problem=rps")).feedback(0, [0.2, 0.3, 0.5])


def test_simulate_flies_the_law(solution):
    flight, (cost, end) = solution.simulate(X, P), closed_loop(Steered(), solution, X, P)
    np.testing.assert_allclose(flight.cost, cost, atol=1e-5)
    np.testing.assert_allclose(flight.state[:, [0, -1]], np.stack([X, end], 1), atol=1e-5)
    np.testing.assert_allclose(
        flight.control[:, 50], solution.feedback(flight.t[50], flight.state[:, 50], P), atol=1e-12
    )
    assert (flight.t[0], flight.t[-1], flight.miss.max()) == (1, 3, 0)
    alone = solution.simulate(torch.tensor(X[0]), P[0], times=5)
    assert (alone.state.shape, float(alone.cost)) == (torch.Size([5, 2]), pytest.approx(cost[0], abs=1e-5))
    with pytest.warns(ExtrapolationWarning):
        solution.simulate([3.0, 0], P[0])


@pytest.mark.parametrize("name", ["van_der_pol", "minimum_time"])
def test_without_a_law_simulate_flies_the_open_loop_control(trained, name):
    solution = load(trained(f"problem={name}"))
    x0, p = np.split(solution.family.centre()[0].numpy(), [len(solution.states)])
    flight, expected = solution.simulate(x0, p), flown(solution.known_problem(), solution, x0, p)
    np.testing.assert_allclose(flight.t, expected.t[::10])
    np.testing.assert_allclose(flight.state, expected.x[::10], atol=1e-6)
    assert (flight.cost, flight.miss < 1e-4) == (pytest.approx(expected.cost, rel=1e-6), True)


def test_a_flight_that_blows_up_says_so():
    class Runaway(Problem):
        states, controls, horizon, initial, bounds = ("x",), ("u",), 1.0, Box(x=(0.0, 0.1)), {"u": (-1, 1)}

        def dynamics(self, t, x, u, p):
            return x**3 + u

        def running_cost(self, t, x, u, p):
            return (x**2 + u**2)[..., 0]

    solution = solve(Runaway(), feedback=True, tol=1e-2)
    with pytest.warns(ExtrapolationWarning), pytest.warns(ConvergenceWarning, match="1 of 2 simulations blew up"):
        flight = solution.simulate([[2.0], [0.05]])
    assert np.isfinite(flight.cost).tolist() == np.isfinite(flight.state[:, -1, 0]).tolist() == [False, True]


@pytest.mark.parametrize("query", ["control", "state", "costate", "cost"])
def test_the_open_loop_surfaces_say_that_they_are_a_first_guess(solution, query):
    with pytest.warns(ConvergenceWarning, match="only a first guess") as caught:
        getattr(solution, query)(*[1.0] * (query != "cost"), X, P)
    assert caught[0].filename == __file__


def test_both_exports_give_the_law_and_warn_and_refuse_alike(solution, trained, command, tmp_path):
    for name in ("ocp.c", "ocp.py"):
        assert command("evaluate", f"run={trained(*STEERED)}", f"export={name}")[0] == 0
    subprocess.run(
        "gcc -std=c99 -pedantic -Wall -Wextra -Werror -O2 -shared -fPIC ocp.c -o ocp.so -lm", shell=True, check=True
    )
    library, module = ctypes.CDLL(str(tmp_path / "ocp.so")), runpy.run_path("ocp.py")

    def in_c(t, x, p, function=library.ocp_feedback):
        u = np.zeros(1)
        return function(ctypes.c_double(t), *(np.array(part, float).ctypes for part in (x, p)), u.ctypes), u

    def noting(function, *point):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return function(*point), len(caught)

    points = np.random.default_rng(0).uniform([1, -1.5, -1.5, 0.9, 1], [3, 1.5, 1.5, 2.1, 1], (200, 5))
    points[:2, 0], statuses = (1, 3), set()
    for t, *columns in points:
        point = t, columns[:2], columns[2:]
        (expected, far), (status, u) = noting(solution.feedback, *point), in_c(*point)
        for found in ((u, status), noting(module["feedback"], *point)):
            assert found == (pytest.approx(expected, abs=1e-12), far)
        statuses.add((status, abs(u[0]) < Steered.limit))
    assert len(statuses) == 4
    batch = points[:, 0], points[:, 1:3], points[:, 3:]
    np.testing.assert_allclose(*(noting(law, *batch)[0] for law in (module["feedback"], solution.feedback)), atol=1e-12)
    for point in ((0.5, X[0], P[0]), (1, [np.inf, 0], P[0]), (1, X[0], [1.5, 2]), (1, X[0], [np.nan, 1])):
        status, u = in_c(*point)
        assert (status, np.isnan(u[0])) == (-1, True)
        with pytest.raises(ValueError):
            module["feedback"](*point)
    assert (in_c(1, X[0], P[0], library.ocp_control)[0], noting(module["control"], 1, X[0], P[0])[1]) == (1, 1)


def test_a_stored_law_answers_as_it_did_also_when_saved_again(tmp_path):
    expected = json.loads((SAMPLE / "answers.json").read_text())
    for solution in (load(SAMPLE), load(load(SAMPLE).save(tmp_path))):
        found = solution.feedback(expected["t"], expected["x"], expected["p"])
        np.testing.assert_allclose(found, expected["feedback"], rtol=0, atol=1e-13)


def test_a_stored_checkpoint_of_a_law_resumes(command, batches, tmp_path):
    (shutil.copytree(SAMPLE, tmp_path / "run") / "solution.npz").unlink()
    assert command("train", "resume=run", "problem=custom", SOURCE, WATCHED)[0] == 0
    metrics = load("run").metrics
    assert (metrics["status"], 0 < len(batches) < metrics["outer_iterations"]) == ("converged", True)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("law_coefficients", lambda part: part[1:]),
        ("law_coefficients", lambda part: part * np.nan),
        ("law_powers", lambda part: part[::-1]),
        ("law_powers", lambda part: 2 * part),
        ("law_powers", lambda part: part[0, 0]),
        ("law_knots", lambda part: part / 2),
        ("law_knots", lambda part: part[:0]),
        ("law_extent", lambda part: 0 * part),
        ("law_reach", None),
    ],
)
def test_a_damaged_law_is_refused(name, spoil, tmp_path):
    arrays = dict(np.load(io.BytesIO((SAMPLE / "solution.npz").read_bytes())))
    part = arrays.pop(name)
    np.savez(tmp_path / "solution.npz", **arrays, **({name: spoil(part)} if spoil else {}))
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path)


def test_a_run_resumes_from_every_lesson(solution, command, tmp_path, monkeypatch):
    write, kept = checkpoint.write, {}

    def keep(path, content):
        write(path, content)
        kept[len(content.search["records"]), content.outer_iterations] = path.read_bytes()

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write", keep)
        patch.setattr("fourier_ocp.training.run.CHECKPOINT_SECONDS", 0)
        patch.setattr("fourier_ocp.training.run.SAVING_SHARE", np.inf)
        command("train", *STEERED, "data.batch_size=20", "hydra.run.dir=run")
    for stage in ((0, 1), (1, 0), (1, 1)):
        (tmp_path / "run" / "checkpoint.ckpt").write_bytes(kept[stage])
        assert command("train", "resume=run")[0] == 0
        np.testing.assert_allclose(load("run").feedback(1.1, X / 2, P), solution.feedback(1.1, X / 2, P), atol=1e-8)


def test_the_report_judges_and_shows_the_closed_loop(trained, command, tmp_path):
    folder = shutil.copytree(trained(*STEERED), tmp_path / "run")
    assert command("evaluate", "run=run", "members=8")[0] == 0
    assert json.loads((folder / "evaluation.json").read_text())["gap"] < 1e-3
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert all(f'alt="{SHOWN[name]}' in page for name in ("loop_paths", "loop_spread", "loop_push"))
    assert "only a first guess" in page


def test_the_pushed_path_starts_off_the_calm_one_and_is_flown_from_there(solution):
    lines = [
        axes.lines[:2]
        for axes in push_figure(subject_of(solution), torch.tensor([[0.3, -0.1, 1.2, 1]]).double()).axes[1:]
    ]
    t, (calm, pushed) = (
        lines[0][1].get_xdata(),
        np.array([[line.get_ydata() for line in pair] for pair in lines]).transpose(1, 2, 0),
    )
    assert (t[0], t[-1]) == pytest.approx((1.8, 3))
    assert np.abs(pushed[0] - calm[80]).min() > 0.1
    np.testing.assert_allclose(np.gradient(pushed[:, 0], t)[1:-1], pushed[1:-1, 1], atol=1e-3)
