"""`evaluate.py`: its measures, figures, report and point files."""

import csv
import html
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from browser import explore
from commands import ROOT
from judge import DATA

from fourier_ocp import load
from fourier_ocp.files.names import PICTURES
from fourier_ocp.report import sweep
from fourier_ocp.report.canvas import pixels
from fourier_ocp.report.captions import SHOWN

HOSTILE = """
from fourier_ocp import Box, Problem

class Hostile(Problem):
    states = ("</script><img src=x onerror=document.body.remove()>",)
    controls = ("=$\\\\frac{$ */",)
    horizon = 1.0
    initial = Box(**{states[0]: (1.0, 2.0)})
    parameters = Box(**{"<b>k": (1.0, 2.0)})
    bounds = {controls[0]: (-1.0, None)}

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return (p * x**2 + u**2)[..., 0]
"""


def assert_explorer_equals_python(folder, page):
    solution = load(folder)
    member = np.array(json.loads(re.search(r'data-member="([^"]*)"', page)[1]))
    axis = solution.family.axes[0]
    low, high = solution.family.low[axis], solution.family.high[axis]
    assert member[axis] == pytest.approx(low + 0.3 * (high - low))
    x0, p = np.split(member, [len(solution.states)])
    table = np.array(re.findall(r'<td data-value="([^"]*)"', page), dtype=float).reshape(11, -1)
    expected = np.hstack([solution.control(table[:, 0], x0, p), solution.state(table[:, 0], x0, p)])
    np.testing.assert_allclose(table[:, 1:], expected, atol=1e-12)
    assert float(re.search(r'data-cost="([^"]*)"', page)[1]) == pytest.approx(solution.cost(x0, p), abs=1e-12)


def test_the_explorer_follows_segments_whose_knots_keep_their_time(trained, command, tmp_path):
    folder = trained("problem=custom", f"problem.source={ROOT}/tests/stored_problems.py:Toll")
    assert command("evaluate", f"run={folder}", "members=4")[0] == 0
    assert load(folder).surfaces.mesh.last_pin == 1.25
    assert_explorer_equals_python(folder, explore(folder, tmp_path))


@pytest.mark.parametrize(("name", "shown"), [("Fishery", "switches at t = "), ("TwoBerths", "up to 2 branches")])
def test_the_report_draws_patches_and_its_explorer_finds_them(name, shown, examples, command, tmp_path):
    folder = examples(name)
    assert command("evaluate", f"run={folder}", "members=8")[0] == 0
    page = explore(folder, tmp_path)
    assert shown in page.split("<script>")[0]
    assert "alt=\"The family's patches with" in page
    assert json.loads((folder / "evaluation.json").read_text())["gap"] < 1e-4
    assert_explorer_equals_python(folder, page)


@pytest.mark.parametrize(("name", "shown"), [("Launch", "<dt>&lt;at rest&gt; "), ("Tuning", "chosen rate 1.25")])
def test_the_report_shows_choices_and_names(name, shown, trained, command, tmp_path):
    folder = trained("problem=custom", f"problem.source={ROOT}/tests/stored_problems.py:{name}")
    assert command("evaluate", f"run={folder}", "members=4")[0] == 0
    page = explore(folder, tmp_path)
    assert shown in page
    assert_explorer_equals_python(folder, page)


def test_the_game_gets_measures_figures_and_an_explorer(trained, command, tmp_path):
    folder = trained("problem=rps")
    code, output = command("evaluate", f"run={folder}", "members=8")
    found = json.loads((folder / "evaluation.json").read_text())
    assert code == 0
    assert "Euler-Lagrange" in output
    assert 0 < found["gap"] < 1e-6
    assert found["mae"] ** 2 <= found["mse"] < 1e-7 < found["error_bounds"]["bound"]
    assert 0.01 < found["error_bounds"]["decay_estimate"] / found["mse"] < 100
    assert found["stationarity_max"] < 1e-2
    assert found["hamiltonian_range"] < 1e-2
    drawn = {path.stem for path in (folder / "figures").iterdir()}
    assert drawn == {
        "surfaces",
        "error_surface",
        "control",
        "phase_plane",
        "simplex",
        "error_map",
        "decay",
        "mesh",
        "paths",
        "convergence",
    }
    assert drawn <= {*PICTURES}
    assert min(len(text.split()) for text in re.findall('alt="(.*?)"', (folder / "report.html").read_text())) > 3
    assert not re.search(r'(src|href)="(?!data:)', (folder / "report.html").read_text())
    assert_explorer_equals_python(folder, explore(folder, tmp_path))


def test_a_slice_outside_the_family_is_drawn_with_a_warning(trained, command):
    folder = trained("problem=lq2d")
    code, output = command("evaluate", f"run={folder}", "members=4", "+slices.v=[0.3]", "report=false")
    assert code == 0
    assert "Warning: 1 of 1 members lie outside" in output
    assert (folder / "figures" / "slice_v_0.3.png").exists()


def test_names_are_shown_and_never_run(command, tmp_path):
    (tmp_path / "hostile.py").write_text(HOSTILE)
    assert (
        command("train", "problem=custom", "problem.source=hostile.py:Hostile", "hydra.run.dir=run", "tol=1e-2")[0] == 0
    )
    assert command("evaluate", "run=run", "members=4")[0] == 0
    assert command("evaluate", "run=run", "export=hostile.c")[0] == 0
    subprocess.run(["gcc", "-std=c99", "-c", "hostile.c"], check=True)

    (tmp_path / "hostile.py").unlink()
    assert command("evaluate", "run=run", "members=4", "figures=false")[0] == 0
    page = explore(tmp_path / "run", tmp_path)
    assert f"<span>{html.escape(load(tmp_path / 'run').states[0])}</span>" in page
    assert "<img src=" not in page
    assert_explorer_equals_python(tmp_path / "run", page)


@pytest.mark.parametrize(("sample", "has_graph"), [("release_1d5c77e", False), ("version_3", True)])
def test_without_the_problems_file_only_a_graph_is_measured_anew(sample, has_graph, command, tmp_path):
    """The config names a source that is not in the working folder."""
    folder = shutil.copytree(DATA / sample / "choices", tmp_path / "run")
    code, output = command("evaluate", "run=run", "members=4", "figures=false")
    found = json.loads((folder / "evaluation.json").read_text())
    assert (code, "not at hand" in output, "gap" in found) == (0, not has_graph, has_graph)
    assert not has_graph or 0 < found["gap"] < 1e-4


def test_a_point_file_is_answered(trained, command, tmp_path):
    folder = trained("problem=lq2d")
    (tmp_path / "in.csv").write_text("V;x\n2;1,5\n0,3;4\n", encoding="utf-16")
    arguments = "evaluate", f"run={folder}", "points=in.csv", "out=out.csv", "times=[0,1/2]"
    code, output = command(*arguments)
    assert (code, "outside the trained family" in output) == (0, True)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [(row["row"], row["t"], row["extrapolated"]) for row in rows] == [
        ("1", "0", "0"),
        ("1", "0.5", "0"),
        ("2", "0", "1"),
        ("2", "0.5", "1"),
    ]
    assert float(rows[1]["gamma"]) == pytest.approx(load(folder).control(0.5, [1.5, 2])[0], abs=1e-14)
    assert float(rows[1]["cost"]) == pytest.approx(load(folder).cost([1.5, 2]), abs=1e-12)

    before = (tmp_path / "out.csv").read_bytes()
    assert command(*arguments)[0] == 2
    assert command(*arguments[:-1], "times=[9.0]", "overwrite=true")[0] == 2
    assert (tmp_path / "out.csv").read_bytes() == before


def test_each_job_of_a_sweep_is_evaluated(command, tmp_path):
    jobs = "train", "-m", "problem=lq", "basis.M=2,4", "basis.N=1,4", "hydra.sweep.dir=grid"
    assert command(*jobs)[0] == command("evaluate", "run=grid", "members=6")[0] == 0
    folder = tmp_path / "grid"
    rows = list(csv.DictReader((folder / "summary.csv").read_text().splitlines()))
    assert command("evaluate", "run=grid/2", "members=6", "figures=false")[0] == 0
    alone = json.loads((folder / "2" / "evaluation.json").read_text())
    assert list(rows[2])[10:] == ["message", "mse", "mae", "mape_percent", "j_error_percent"]
    assert [float(rows[2][key]) for key in sweep.MEASURES] == [alone[key] for key in sweep.MEASURES]
    assert (folder / "summary.pdf").read_bytes().startswith(b"%PDF")

    figure = sweep.sweep_figure([sweep.job_row(job) for job in sweep.job_folders(folder)])
    pixels(figure)
    panels = [panel for panel in figure.axes if panel.lines]
    assert {panel.get_xlabel(): list(panel.get_xticks()) for panel in panels} == {"M": [2, 4], "N": [1, 4]}
    legends = [panel.get_legend().get_window_extent() for panel in figure.axes if panel.get_legend()]
    assert [any(legend.overlaps(panel.bbox) for panel in panels) for legend in legends] == [False, False]

    assert command(*jobs[:3], "basis.M=3", jobs[-1], "overwrite=true")[0] == 0
    assert not list(folder.glob("summary.*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give run="),
        ("run=nowhere", "no run folder"),
        ("run=.", "no solution and no jobs"),
        ("run=. out=a", "go together"),
    ],
)
def test_bad_input_exits_with_2(command, arguments, message):
    code, output = command("evaluate", *arguments.split())
    assert (code, message in output) == (2, True)


@pytest.mark.parametrize(("sample", "part"), [("polished", "Members are polished"), ("controller", "int ocp_step(")])
def test_the_command_exports_what_python_does(sample, part, command, tmp_path):
    assert command("evaluate", f"run={DATA / 'version_3' / sample}", "export=ocp.c")[0] == 0
    expected = load(DATA / "version_3" / sample).export(tmp_path / "python" / "ocp.c").read_text()
    assert part in expected
    assert (tmp_path / "ocp.c").read_text() == expected


def test_a_new_solution_knows_every_picture_that_it_outdates():
    assert {name.removesuffix("_*") for name in PICTURES} == {*SHOWN}
