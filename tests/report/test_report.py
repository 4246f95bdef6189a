"""The report: what it says, what it draws, and how it fits a screen."""

import html
import re

import numpy as np
import pytest
import torch
from browser import explore, layouts
from commands import quietly
from judge import DATA
from matplotlib.collections import LineCollection, QuadMesh

from fourier_ocp import Box, Problem, load, solve
from fourier_ocp.problems.particle import Particle
from fourier_ocp.report import evaluation
from fourier_ocp.report.error_map import error_map_figure
from fourier_ocp.report.exact import particle_optimum
from fourier_ocp.report.measures import TIMES
from fourier_ocp.report.page import report_page
from fourier_ocp.solution.solution import subject_of


class Hemmed(Problem):
    states, controls, horizon = ("x", "v"), ("u",), 2.0
    initial, bounds = Box(x=(0.9, 1.1), v=(-0.1, 0.1)), {"u": (-1.0, 1.25), "x": (-0.5, None), "v": (-2.0, None)}

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u], -1)

    def running_cost(self, t, x, u, p):
        return 3 * x[..., 0] ** 2 + u[..., 0] ** 2

    def path_constraints(self, t, x, u, p):
        return {"<power>": u[..., 0] * x[..., 1] - 3, "room": x[..., 0] - 2 - t}


@pytest.fixture(scope="module")
def hemmed(tmp_path_factory):
    """The evaluation, its matplotlib figures, and the folder of its report."""
    found, figures, of = evaluation.Evaluation.of(subject_of(solve(Hemmed(), tol=1e-3)), 8), [], evaluation.Drawing.of
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evaluation.Drawing, "of", lambda figure: figures.append(figure) or of(figure))
        pictures = found.pictures({}, {})
    (folder := tmp_path_factory.mktemp("report")).joinpath("report.html").write_text(report_page(found, pictures))
    return found, dict(zip(pictures, figures, strict=True)), folder


def words(page):
    return html.unescape(re.sub(r"<[^>]*>", "", page.split("<body>")[1].split("<script>")[0]))


def test_it_fits_a_phone_and_a_desk_and_keeps_its_order(hemmed, tmp_path):
    narrow, wide = layouts(hemmed[2], tmp_path, 375, 1400)
    for layout, least in ((narrow, 0.55), (wide, 1)):
        assert layout["overflow"] <= 0
        assert min(layout["shrinks"]) >= least
        assert layout["slider"] > 80
        assert [name for name, _ in sorted(layout["tops"], key=lambda pair: pair[1])] == [
            "verdict",
            "explorer",
            "evidence",
            "details",
        ]


def test_every_plot_of_a_control_or_state_draws_its_bounds(hemmed, tmp_path):
    bounds, seen = {"control u": {-1.0, 1.25}, "state x": {-0.5}, "state v": {-2.0}}, set()
    for name, figure in hemmed[1].items():
        for axes in (axes for axes in figure.axes if axes.get_title() in bounds):
            dashed = [line for line in axes.lines if line.get_linestyle() == "--"]
            heights = {(line.get_data_3d()[2] if axes.name == "3d" else line.get_ydata())[0] for line in dashed}
            assert heights == bounds[axes.get_title()], name
            seen.add(name)
    assert seen == {"paths", "control", "surfaces", "mesh"}
    across, up = hemmed[1]["phase_plane"].axes[0].lines[-2:]
    assert (across.get_xdata()[0], up.get_ydata()[0]) == (-0.5, -2.0)
    assert re.findall(r'data-bound="(.*?)"', explore(hemmed[2], tmp_path)) == ["-1", "1.25", "-0.5", "-2"]


def test_it_draws_each_path_constraint_and_the_mesh(hemmed):
    found, figures, _ = hemmed
    power, room = figures["constraints"].axes
    assert (power.get_title(), room.get_title()) == ("constraint <power> ≤ 0", "constraint room ≤ 0")
    t, x = figures["paths"].axes[1].lines[0].get_data()
    np.testing.assert_allclose(room.lines[0].get_ydata(), x - 2 - t, atol=1e-14)
    knots = next(drawn for drawn in figures["mesh"].axes[0].collections if isinstance(drawn, LineCollection))
    times = tuple(segment[0, 0] / 2 for segment in knots.get_segments())
    assert len(times) > 2
    assert any(times == branch.mesh.shares for branch in found.solution.atlas.branches)


def test_every_figure_says_whether_it_is_good(hemmed):
    page = (hemmed[2] / "report.html").read_text()
    judged = re.findall(r'<(?:figcaption|dd)><span class="tag \w+">([\w ]+)</span> \w.{20}', page)
    assert len(judged) == page.count("<figure>") + page.count("<dt>") > 20
    assert page.count("<figure>") == len(hemmed[1])
    assert "not good" not in judged
    text = words(page)
    assert text.split("\n")[3] == "You can rely on this answer, within the ranges below."
    assert "That tolerance is about the cost and the constraints" in text
    assert "MAPE left out" in text
    assert "not covered by tol" in text


def test_a_poor_answer_is_called_one_and_its_control_error_is_the_true_one(tmp_path):
    solution = quietly(Particle(), M=1, N=1, basis={"period": 2})
    found = evaluation.Evaluation.of(subject_of(solution), 8)
    t, members = np.linspace(0, 4, TIMES), found.comparison.members
    exact = np.array([particle_optimum(Particle(), x0, t).control for x0 in members])
    error = np.sqrt(np.mean((solution.control(t, members) - exact) ** 2, 1)).max() / np.ptp(exact)
    assert found.measures["control_rms_error"] == pytest.approx(error)
    text = words(report_page(found, {}))
    assert f"A control was off by up to {100 * error:.2g}% of its range" in text
    assert "not shown to be as accurate" in text
    assert re.search(r"cost gap [\d.e-]+not good", text)


def test_new_members_that_contradict_the_status_overrule_it():
    solution = quietly(Particle(), M=1, N=1, basis={"period": 2})
    solution.metrics.update(status="converged", gap=0.0, miss=0.0)
    assert "Do not rely on this answer" in words(report_page(evaluation.Evaluation.of(subject_of(solution), 4), {}))


@pytest.mark.parametrize("sample", ["version_1/box", "version_1/simplex", "version_2/segments"])
def test_the_error_map_is_filled_and_red_where_the_error_is(sample):
    solution = load(DATA / sample)
    family, tol = solution.family, solution.metrics["tol"]
    members = family.sample(300, torch.Generator().manual_seed(0))
    bad = (family.coordinates(members)[:, 0] > 0).numpy()
    figure = error_map_figure(solution, members.numpy(), np.where(bad, 10 * tol, tol / 100))
    (mesh,) = (drawn for drawn in figure.axes[0].collections if isinstance(drawn, QuadMesh))
    colours = mesh.to_rgba(mesh.get_array().compressed())
    assert mesh.get_array().count() / mesh.get_array().size == pytest.approx(0.5 if family.simplex else 1, abs=0.01)
    assert np.mean(colours[:, 0] > colours[:, 2]) == pytest.approx(bad.mean(), abs=0.08)
    assert f"tol {tol:g}" in [tick.get_text() for tick in figure.axes[-1].get_yticklabels()]


def test_a_released_file_and_a_run_without_a_check_get_a_report(tmp_path):
    old = load(DATA / "version_1" / "box").report(tmp_path / "old.html").read_text()
    assert "not at hand" in words(old)
    unchecked = quietly(Particle(), search={"seconds": 1e-9}).report(tmp_path / "new.html", members=2).read_text()
    assert "the solver did not finish" in words(unchecked)
