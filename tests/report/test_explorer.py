"""The report's explorer in a browser, and the page of a run that has failed."""

import html
import re

import pytest
from browser import typed
from commands import quietly
from judge import DATA

from fourier_ocp import Box, Problem, load, solve
from fourier_ocp.report.evaluation import Evaluation
from fourier_ocp.report.page import report_page
from fourier_ocp.solution.solution import subject_of


class Reach(Problem):
    """No start beyond x = 1 can get home in time."""

    states, controls, horizon = ("x", "rest"), ("u",), 1.0
    initial, bounds = Box(x=(0.0, 1.5), rest=0.0), {"u": (-1.0, 1.0)}

    def dynamics(self, t, x, u, p):
        return u * x.new_tensor([1, 0])

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return {"home": x[..., 0]}


def page_of(solution, folder, solves=False):
    page = report_page(Evaluation.of(subject_of(solution, solves), 16), {})
    (folder / "report.html").write_text(page)
    return html.unescape(re.sub(r"<[^>]*>", "", page.split("<body>")[1].split("<script>")[0]))


def test_a_typed_start_is_the_start_shown_or_gets_a_message(trained, tmp_path):
    page_of(load(trained("problem=rps")), tmp_path)
    good, *bad, mended, back = typed(
        *(tmp_path, tmp_path, ["0.2", "0.7", "0.1"], ["0.3"], ["1,5"], ["0.95"], [""], ["1/5"]),
        'boxes[0].value = "0.7"; boxes[1].value = "0.2"; dispatchEvent(new Event("pageshow"))',
    )
    assert (good["member"], good["boxes"], good["complaint"]) == ([0.2, 0.7, 0.1], ["0.2", "0.7", "0.1"], "")
    assert "can be trusted from this start" in good["trust"]
    causes = {"0.3": "add up to 1.1", "1,5": "“1,5” is not a number", "0.95": "outside its range", "": "not a number"}
    for shown, (text, cause) in zip(bad, causes.items(), strict=True):
        assert (shown["boxes"][0], cause in shown["complaint"], shown["member"]) == (text, True, good["member"])
    assert (mended["member"], mended["complaint"]) == (good["member"], "")
    assert (back["member"], back["boxes"]) == ([0.7, 0.2, 0.1], ["0.7", "0.2", "0.1"])


def test_a_laws_explorer_says_that_it_shows_no_law(tmp_path):
    assert "It is not what the feedback law does" in page_of(load(DATA / "version_3" / "feedback"), tmp_path)
    (shown,) = typed(tmp_path, tmp_path, [])
    assert re.match("take care .* open-loop fit, and not the law", shown["trust"])


@pytest.mark.parametrize(("name", "on_sliders"), [("TwoBerths", True), ("Fishery", False)])
def test_jumps_are_marked(examples, name, on_sliders, tmp_path):
    page_of(load(examples(name)), tmp_path)
    (shown,) = typed(tmp_path, tmp_path, [])
    assert [*map(bool, shown["marks"]), "jumps" in shown["jumps"]] == [on_sliders, not on_sliders, on_sliders]


def test_a_failed_run_names_its_failing_starts_and_calls_nothing_good(tmp_path):
    text = page_of(solution := quietly(Reach()), tmp_path, solves=True)
    assert "Do not rely on this answer: the problem seems infeasible from some starts." in text
    assert 1 <= float(re.search(r"no optimum was found, such as x=.*; all have x in \[([\d.]+), 1.5\]", text)[1]) < 1.2
    assert re.search(r"at worst\. That leaves out the \d+ new start", text)
    assert ("cost gap not known" in text, solution.metrics["gap"]) == (True, float("inf"))
    assert 'class="tag good"' not in (tmp_path / "report.html").read_text()
    infeasible, feasible = typed(tmp_path, tmp_path, ["1.4"], ["0.1"])
    assert re.match("not good Do not trust this start.* no optimum was found", infeasible["trust"])
    assert "no optimum" not in feasible["trust"]


def test_the_axes_have_round_ticks_and_each_count_and_share_is_explained(tmp_path):
    solution = solve(type("Near", (Reach,), {"initial": Box(x=(0.0, 0.5), rest=0.0)})())
    text, own = page_of(solution, tmp_path, solves=True), solution.metrics["checked_members"]
    assert f"from {own + 16:,} starts: {own:,} in the run's own check, and 16 new ones" in text
    assert "% of the mean optimal cost" in text
    (shown,) = typed(tmp_path, tmp_path, ["0"])
    assert len(shown["ticks"]) > 20
    assert not [tick for tick in shown["ticks"] if 0 < abs(float(tick)) < 1e-12 or len(tick) > 7]
