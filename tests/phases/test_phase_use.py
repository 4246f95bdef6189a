"""All that uses a solution works on one of several phases."""

import csv
import ctypes
import io
import json
import math
import pickle
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import torch
from browser import explore
from commands import ROOT
from phase_judge import flown, references
from phase_problems import Courier, Crossing, Doses, Epidemic, Limp, Sore, Sound
from test_phases import like, solved

from examples.two_stage_rocket import Rocket
from fourier_ocp import InputError, load, solve

FLAGS = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"


def sample(solution, count=5):
    """Members; and for each, times within the phases and at their very starts."""
    members = solution.family.sample(count, torch.Generator().manual_seed(2)).numpy()
    x0, p = (np.ascontiguousarray(part) for part in np.split(members, [len(solution.family.states)], 1))
    times = solution.phase_times(x0, p)
    return x0, p, np.c_[times[:, :-1] + 1e-9, times[:, :-1] + 0.37 * np.diff(times), times[:, -1] - 1e-9]


@pytest.mark.filterwarnings("ignore:.*only a first guess")
@pytest.mark.parametrize("make", [Rocket, Doses, Crossing, Courier, Epidemic])
def test_the_file_the_exports_and_the_module_answer_as_the_solution(make, tmp_path):
    solution = solved(make)
    (x0, p, t), again = sample(solution), pickle.loads(pickle.dumps(load(solution.save(tmp_path))))
    module = runpy.run_path(solution.export(tmp_path / "plain.py"))
    subprocess.run(["gcc", *FLAGS, solution.export(tmp_path / "ocp.c"), "-o", tmp_path / "ocp.so", "-lm"], check=True)
    library, polished = ctypes.CDLL(str(tmp_path / "ocp.so")), make is Courier

    def in_c(name, row, size, *time):
        out = np.empty(size)
        assert (
            getattr(library, f"ocp_{name}")(*map(ctypes.c_double, time), x0[row].ctypes, p[row].ctypes, out.ctypes) == 0
        )
        return out

    for name in ("control", "state", "phase_times", "horizon", "design"):
        timed = [t] * (name in ("control", "state"))
        expected = getattr(solution, name)(*timed, x0, p)
        size = 1 if name == "horizon" else expected.shape[-1]
        from_c = [[in_c(name, row, size, at) for at in t[row]] if timed else in_c(name, row, size) for row in range(5)]
        answers = [getattr(again, name)(*timed, x0, p), np.reshape(from_c, expected.shape)]
        answers += [] if polished else [module[name](*timed, x0, p)]
        if name == "control" and solution.controls and not polished:
            answers.append(solution.module()(t, x0, p).detach())
        for found in answers:
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-6 if polished else 1e-8)


@pytest.mark.parametrize("make", [Rocket, Courier])
def test_a_simulation_jumps_as_scipys_does(make, tmp_path):
    solution, member = solved(make), references(make)[0]
    query = member["x0"], member["p"]
    expected = flown(make(), solution, (solution.states, solution.controls), *query)
    for found in (solution.simulate(*query), load(solution.save(tmp_path)).simulate(*query)):
        assert found.cost == pytest.approx(expected.cost, rel=1e-5)
        np.testing.assert_allclose(found.t, np.linspace(0, solution.horizon(*query), 201), atol=1e-9)
        np.testing.assert_allclose(found.state[-1, : len(expected.ends[-1])], expected.ends[-1], rtol=1e-4, atol=1e-2)
        np.testing.assert_array_equal(np.isnan(found.state), np.isnan(solution.state(found.t, *query)))
        np.testing.assert_allclose(found.control, solution.control(found.t, *query), atol=1e-7)


def test_a_plant_has_its_own_jumps_and_a_sampled_flight_or_a_controller_is_refused():
    class Softer(Limp):
        phases = (like(Sound(), jump=lambda _, t, x, p: Sound.jump(_, t, 0.9 * x, p)), Sore())

    solution = solved(Limp)
    planned, soft = solution.simulate(), solution.simulate(plant=Softer())
    later = planned.t > solution.phase_times()[1]
    np.testing.assert_allclose(soft.state[~later], planned.state[~later], atol=1e-6)
    assert (soft.state[later.argmax(), 1] / planned.state[later.argmax(), 1], soft.miss > 1e-2) == (
        pytest.approx(0.9, abs=0.01),
        True,
    )
    with pytest.raises(InputError, match="without a period"):
        solution.simulate(period=0.01)
    with pytest.raises(InputError, match="several phases"):
        solution.controller(period=0.01)
    with pytest.raises(InputError, match="several phases"):
        solution.paper_coefficients()


def test_refined_members_are_more_exact():
    solution, member = solved(Courier), references(Courier)[0]
    refined = solution.refine(member["x0"], member["p"], tol=1e-6)
    flight = flown(Courier(), refined, (solution.states, solution.controls), member["x0"], member["p"])
    assert (refined.status, flight.cost) == (["converged"], pytest.approx(member["cost"], rel=2e-5))
    assert refined.simulate().cost == pytest.approx(member["cost"], rel=3e-6)


@pytest.mark.parametrize("query", ["polished", "refined", "surface"])
def test_gradients_agree_with_differences(query):
    solution = solved(Rocket if query == "surface" else Courier)
    x0, p, t = (torch.from_numpy(part[0]) for part in sample(solution))

    def loss(p):
        answer = solution.refine(x0, p, check=False) if query == "refined" else solution
        times = answer.phase_times(x0, p)
        return times[1] + times[-1] / 2 + answer.state(t[len(times)], x0, p)[:2].sum() / 1e3 + answer.cost(x0, p) / 1e3

    (found,) = torch.autograd.grad(loss(p.requires_grad_()), p)
    with torch.no_grad():
        expected = [(loss(p + step) - loss(p - step)) / (2 * step.sum()) for step in torch.diag(1e-4 * p)]
    torch.testing.assert_close(found, torch.stack(expected), rtol=2e-2 if query == "refined" else 1e-3, atol=1e-5)


def test_a_weight_in_a_jump_can_be_learnt():
    loss = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))

    class Learnt(Limp):
        phases = (like(Sound(), jump=lambda _, t, x, p: Sound.jump(_, t, loss * x, p)), Sore())

    def time():
        return solved(Limp).refine(torch.tensor([-0.3, math.nan]).double(), problem=problem, check=False).horizon()

    problem = Learnt()
    (found,) = torch.autograd.grad(time(), loss)
    with torch.no_grad():
        loss += 1e-4
        longer = time()
        loss -= 2e-4
        shorter = time()
    assert float(found) == pytest.approx(float(longer - shorter) / 2e-4, rel=1e-3)


def test_a_point_file_gets_the_users_names_and_the_phase(command, tmp_path):
    solution = solved(Rocket)
    solution.save(tmp_path / "rocket.npz")
    (tmp_path / "loads.csv").write_text("payload\n75\n150\n")
    assert command("evaluate", "run=rocket.npz", "points=loads.csv", "times=40", "out=answers.csv")[0] == 0
    rows = [*csv.DictReader(io.StringIO((tmp_path / "answers.csv").read_text()))]
    names = "row height_0 speed_0 fuel_0 payload t throttle height speed fuel cost horizon extrapolated phase"
    table = np.array([[*map(float, row.values())] for row in rows[40:]])
    assert " ".join(rows[0]) == names
    np.testing.assert_allclose(table[:, 7:10], solution.state(table[:, 5], p=[150.0]), rtol=1e-9, atol=1e-6)
    np.testing.assert_array_equal(
        table[:, -1], np.searchsorted(solution.phase_times(p=[150.0])[:-1], table[:, 5], "right")
    )


@pytest.mark.parametrize("make", [Rocket, Epidemic, Doses])
def test_the_report_marks_the_phases_and_its_explorer_answers_as_the_solution(make, tmp_path):
    solution = solved(make)
    solution.report(tmp_path / "report.html", members=4)
    page = explore(tmp_path, tmp_path)
    member = np.array(json.loads(re.search(r'data-member="(.*?)"', page)[1]))
    query, names = np.split(member, [len(solution.family.states)]), solution.metrics["phases"]
    table = np.reshape([*map(float, re.findall(r'<td data-value="(.*?)"', page))], (11, -1))
    expected = np.c_[solution.control(table[:, 0], *query), solution.state(table[:, 0], *query)]
    np.testing.assert_allclose(table[:, 1:], expected, rtol=1e-6, atol=1e-6)
    assert page.count('class="phase"') == len(names) * expected.shape[1]
    assert all(f"{name} until t = " in page for name in names)
    assert "phase_length" not in page


def test_a_plot_shades_and_names_the_phases():
    solution = solved(Crossing)
    panel, times = solution.plot([0.2, 0.0]).axes[0], solution.phase_times([0.2, 0.0])
    np.testing.assert_allclose([patch.get_x() for patch in panel.patches], times[:-1])
    assert [text.get_text() for text in panel.texts] == ["Harbour", "OpenSea", "Berthing"]


def test_a_run_on_two_processes_is_the_same(tmp_path):
    source = "problem=custom", f"problem.source={ROOT}/tests/phase_problems.py:Doses", "threads=1"
    script = [sys.executable, ROOT / "train.py", *source]
    subprocess.run(
        [*script, "trainer.devices=2", "trainer.strategy=ddp", "hydra.run.dir=two"], check=True, cwd=tmp_path
    )
    np.testing.assert_allclose(
        *(one.design(p=[0.3, 0, 0]) for one in (load(tmp_path / "two"), solved(Doses))), rtol=1e-6
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda spans: spans.pop(),
        lambda spans: spans[0]["states"].append("other"),
        lambda spans: spans[0]["equalities"].append("more"),
        lambda spans: spans[1].update(length=[0.4, 1.0, 0.2]),
        lambda spans: spans[1].update(name=3),
        lambda spans: spans[1].pop("bounds"),
    ],
)
def test_a_file_whose_phases_are_damaged_is_refused(change, tmp_path):
    with np.load(solved(Limp).save(tmp_path)) as archive:
        arrays = dict(archive)
    change((header := json.loads(arrays["header"].tobytes()))["phases"]["spans"])
    np.savez(tmp_path / "changed.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(InputError, match="is damaged"):
        load(tmp_path / "changed.npz")


def test_listed_members_are_the_users_columns():
    points = [[0.0, 0.0], [0.2, 0.0], [0.3, 0.0], [0.4, 0.0], [0.5, 0.0]]
    solution = solve(Crossing(), data={"points": points}, tol=1e-3)
    assert (solution.status, solution.metrics["members"]) == ("converged", 5)
