"""A solution in a notebook: its plot, its files and its card; and a real kernel, which runs the tutorial."""

import html
import re
import runpy

import nbformat
import numpy as np
import pytest
import torch
from commands import ROOT, quietly
from judge import DATA
from matplotlib.figure import Figure
from nbclient import NotebookClient
from stored_problems import Descent, Launch, Steered

from fourier_ocp import Box, ConvergenceWarning, ExtrapolationWarning, InputError, Problem, load, solve
from fourier_ocp.problems.particle import Particle

NAME = "</td><script>alert(1)</script>$\\frac{$"


class Named(Problem):
    states, controls, horizon = (NAME,), ("_u",), 1.0
    initial, bounds = Box(**{NAME: (1.0, 2.0)}), {"_u": (-9, 1e6), NAME: (0.5, None)}

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return (x**2 + u**2)[..., 0]

    def path_constraints(self, t, x, u, p):
        return {"$^ power": u[..., 0] * x[..., 0] - 1}


def lines_of(axes, style):
    return [line for line in axes.lines if line.get_linestyle() == style]


def test_plot_draws_the_queries_with_their_bounds_and_constraints():
    solution, x0 = solve(Named()), [[1.2], [1.9]]
    figure = solution.plot(x0)
    control, state, power = figure.axes
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")
    t = control.lines[0].get_xdata()
    u, x = solution.control(t, x0)[..., 0], solution.state(t, x0)[..., 0]
    for axes, values, bounds in ((control, u, {-9, 1e6}), (state, x, {0.5}), (power, u * x - 1, {0})):
        np.testing.assert_allclose([line.get_ydata() for line in lines_of(axes, "-")], values, atol=1e-12)
        assert {line.get_ydata()[0] for line in lines_of(axes, "--")} == bounds
    assert control.get_ylim()[1] < 10
    assert "off the plot: -9, 1e+06" in control.get_title()
    assert power.get_title() == r"constraint \$^ power ≤ 0"
    with pytest.warns(ExtrapolationWarning):
        solution.plot([2.5])

    card = solution._repr_html_()
    assert f"{html.escape(NAME)} at the start" in card
    assert "<script" not in card
    assert all(text in card for text in ("converged", f"{solution.metrics['gap']:.1e}", "1 to 2"))


def test_plot_shows_a_law_in_closed_loop_and_a_file_without_its_problem():
    solution = load(DATA / "version_2" / "feedback", Steered())
    line, flight = (
        solution.plot([0.3, -0.1], [1.2, 1]).axes[1].lines[0],
        solution.simulate([0.3, -0.1], [1.2, 1], times=401),
    )
    np.testing.assert_allclose(line.get_ydata(), flight.state[:, 0], atol=1e-12)
    altitude = load(DATA / "version_1" / "box", Descent()).plot().axes[1]
    assert ([line.get_ydata()[0] for line in lines_of(altitude, "--")], len(lines_of(altitude, "-"))) == ([3000], 8)
    assert [len(load(DATA / "version_2" / "choices", known).plot().axes) for known in (None, Launch())] == [4, 5]


def test_the_card_of_a_run_that_was_never_checked_says_so():
    card = quietly(Particle(), search={"seconds": 1e-9})._repr_html_()
    assert all(text in card for text in ("not_converged", "not known", "search.seconds"))


def test_report_and_export_write_the_commands_files_and_replace_nothing(trained, command, tmp_path):
    solution = load(folder := trained("problem=lq"))
    assert command("evaluate", f"run={folder}", "members=4")[0] == 0
    with torch.inference_mode():
        assert solution.report(tmp_path / "r.html", members=4).read_bytes() == (folder / "report.html").read_bytes()
    for name in ("a.c", "a.py"):
        assert command("evaluate", f"run={folder}", f"export=theirs/{name}")[0] == 0
        assert solution.export(name).read_bytes() == (tmp_path / "theirs" / name).read_bytes()
    for write, path, message in (
        (solution.report, "r.html", "already exists"),
        (solution.export, "a.c", "already exists"),
        (solution.export, "a.cpp", r"\.c or \.py"),
        (solution.report, "theirs", "is a folder"),
    ):
        with pytest.raises(InputError, match=message):
            write(path)
    with pytest.warns(ConvergenceWarning, match="exported solution is inaccurate"):
        quietly(Particle(), M=1).export("a.c", overwrite=True)


STATE = """
import gc, logging, os, signal, threading, warnings
import lightning, psutil
from matplotlib import pyplot
from fourier_ocp.training import display
from fourier_ocp.training.module import SurfaceModule

def state():
    gc.collect()
    loggers = map(logging.getLogger, ("", "fourier_ocp", "lightning", "lightning.pytorch"))
    return {
        "threads": {thread.ident for thread in threading.enumerate()},
        "processes": psutil.Process().children(),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "files": sorted(os.listdir()),
        "variables": dict(os.environ),
        "loggers": [(logger.level, list(logger.handlers)) for logger in loggers],
        "filters": list(warnings.filters),
        "torch": (torch.get_num_threads(), torch.is_grad_enabled(), torch.is_inference_mode_enabled()),
        "runs": sum(type(thing) is SurfaceModule for thing in gc.get_objects()),
        "pyplot": len(pyplot.get_fignums()),
    }

class Interrupt(lightning.Callback):
    def on_train_epoch_end(self, trainer, module):
        threading.Event().wait(3 * display.REDRAW)
        signal.raise_signal(signal.SIGINT)

before = state()
for _ in range(2):
    try:
        solve(Pendulum(), callbacks=Interrupt(), progress=True)
        raise AssertionError("It was not interrupted.")
    except KeyboardInterrupt:
        pass
assert np.array_equal(solve(Pendulum()).control(t), single.control(t))
assert (after := state()) == before, {key: (before[key], after[key]) for key in after if after[key] != before[key]}
assert after["runs"] == after["pyplot"] == 0, after
"""


@pytest.mark.filterwarnings("ignore:Jupyter is migrating its paths:DeprecationWarning")
def test_the_tutorial_runs_in_a_kernel_which_further_solves_and_interrupts_leave_as_it_was(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", 4)
    assert notebook == runpy.run_path(str(ROOT / "docs" / "make_notebook.py"))["notebook"](), (
        "Run docs/make_notebook.py"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(STATE))
    NotebookClient(notebook, timeout=300, extra_arguments=["--HistoryManager.enabled=False"]).execute(cwd=tmp_path)
    *tutorial, interrupts = (cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    outputs = [output for cell in tutorial for output in cell]
    shown = [output.data for output in outputs if "data" in output]
    assert sum("image/png" in data for data in shown) == 3
    assert sum(": converged</b>" in data.get("text/html", "") for data in shown) == 2
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    assert abs(float(re.search(r"the angle ends at (\S+)", outputs[-1].text)[1])) < 0.1
    assert re.search(
        r"\r\[00:0\d\] violation .*, tol 0.0001 \|", "".join(o.text for o in interrupts if o.name == "stdout")
    )
