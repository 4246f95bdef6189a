"""The README and the docs: every code block runs, every link leads somewhere, and the reference is whole."""

import dataclasses
import inspect
import json
import re
import shlex
import subprocess

import numpy as np
import pytest
from commands import ROOT
from judge import DATA

import fourier_ocp
from fourier_ocp import Problem, Solution, error_bounds, load, solve
from fourier_ocp.cli.schema import EvaluateConfig, TrainConfig
from fourier_ocp.graph.arrays import KINDS
from fourier_ocp.optim.native.build import SOURCES
from fourier_ocp.report.evaluation import MEASURES
from fourier_ocp.solution.coefficients import PaperCoefficients
from fourier_ocp.solution.controller import Controller, Plan
from fourier_ocp.solution.refined import Refined
from fourier_ocp.training.checkpoint import Checkpoint
from fourier_ocp.verify.flying import Simulated

PAGES = {str(path.relative_to(ROOT)): path for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))}
BLOCK = re.compile(r"(?:Save this as `([^`]+)`:\n\n)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SET_UP = re.compile(r"python3 -m venv \.venv && \.venv/bin/pip install torch==2\.13\.0 -e \S+ && \.venv/bin/")
# What a page's C leaves to its reader. This one is a cart with a pole, which must end near home and upright.
RIGS = {
    "docs/how-to/feedback.md": """
static double now, force, state[] = {0.9, 0.4, -0.18, -0.3};
void wait_until(double t) {
    for (const double h = 1e-4; now < t - h / 2; now += h) {
        const double s = sin(state[2]), c = cos(state[2]);
        const double push = (force + 0.3 * s * (0.5 * state[3] * state[3] - 9.81 * c)) / (1 + 0.3 * s * s);
        state[0] += h * state[1], state[1] += h * push, state[2] += h * state[3];
        state[3] += 2 * h * (9.81 * s - push * c);
    }
}
void read_state(double *x) { for (int i = 0; i < 4; ++i) x[i] = state[i]; }
void set_force(double value) { force = value; }
int main(void) { return balance(0.3) || !(fabs(state[0]) < 0.05 && fabs(state[2]) < 0.05); }
"""
}
INTERNAL = {"atlas", "record", "problem", "law", "traced", "family", "surfaces", "known_problem"}


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


# The tutorial runs as its notebook, which test_notebooks.py shows to be the same.
@pytest.mark.parametrize("page", [page for page in PAGES if "```" in text_of(page) and page != "docs/tutorial.md"])
def test_every_code_block_runs(page, command, tmp_path, capsys):
    names = {"__name__": "manual"}
    for file, language, code in BLOCK.findall(text_of(page)):
        if file:
            (tmp_path / file).write_text(code)
        if language == "python":
            exec(compile(code, page, "exec"), names)
        elif language == "sh":
            for line in code.splitlines():
                if line.endswith("pytest -n 2"):
                    assert line in (ROOT / ".ci" / "run").read_text()
                    continue
                python, script, *arguments = shlex.split(SET_UP.sub("", line))
                code, output = command(script.removesuffix(".py"), *arguments)
                assert (python, code) == ("python", 0), output
        elif language == "c":
            (tmp_path / "main.c").write_text(code + RIGS.get(page, ""))
            linked = re.findall(r'#define \w+_ONLY\n#include "(.*?)"', code)
            subprocess.run(["gcc", "-std=c99", "-Wall", "-Werror", "main.c", *linked, "-o", "main", "-lm"], check=True)
            subprocess.run(["./main"], check=True)
        else:
            assert file, f"Nothing uses this block:\n{code}"
    assert all(value.status == "converged" for value in names.values() if isinstance(value, Solution))
    if page.endswith("write-a-problem.md"):
        shown = re.search(r"^# (Guarded.*)", text_of(page), re.MULTILINE)[1]
        assert re.match(".*".join(map(re.escape, shown.split("..."))), capsys.readouterr().out)
        del names["Guarded"]
        variants = [
            value for value in names.values() if inspect.isclass(value) and value.__base__ is names["VanDerPol"]
        ]
        assert [solve(variant(), tol=1e-2).status for variant in variants] == ["converged"] * 3


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^)#"]*)(?:#([^)]*))?', BLOCK.sub("", text_of(page))):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", BLOCK.sub("", path.read_text(encoding="utf-8")), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor
    assert page == "README.md" or f"]({page})" in text_of("README.md")


def undocumented(names, *pages):
    code = " ".join(span for page in pages for span in re.findall(r"`([^`\n]+)`", text_of(f"docs/reference/{page}.md")))
    return [name for name in names if not re.search(rf"(?<![\w.]){re.escape(name)}\b", code)]


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    public = {name: getattr(module, name) for module in (fourier_ocp, error_bounds) for name in module.__all__}
    owners = [*filter(inspect.isclass, public.values()), Refined, Simulated, PaperCoefficients, Controller, Plan]
    members = {
        (owner, name): vars(owner).get(name)
        for owner in owners
        for name in (*vars(owner), *inspect.get_annotations(owner))
        if not name.startswith("_") and not (owner is Solution and name in INTERNAL)
    }
    described = [*public.values(), *owners, *(m for m in members.values() if callable(m) or isinstance(m, property))]
    assert not [thing for thing in described if not thing.__doc__]
    assert (Problem, "path_equalities") in members
    keywords = set(inspect.signature(solve).parameters) - {"settings"}
    assert not undocumented([*public, *keywords, *(name for _, name in members)], "python", "error-bounds")


def keys(schema, prefix=""):
    for field in dataclasses.fields(schema):
        yield from keys(field.type, f"{field.name}.") if dataclasses.is_dataclass(field.type) else [prefix + field.name]


def test_every_key_is_in_the_reference(trained):
    assert not undocumented([*keys(TrainConfig), *keys(EvaluateConfig)], "settings")
    metrics = json.loads((trained("problem=lq") / "metrics.json").read_text())
    closed = [key for name in ("feedback", "controller") for key in load(DATA / "version_3" / name).metrics]
    assert not undocumented([*metrics, *closed, *MEASURES], "outputs")


def test_the_formats_name_every_array_key_and_field():
    with np.load(DATA / "version_3" / "feedback" / "solution.npz") as archive:
        header, arrays = json.loads(archive["header"].tobytes()), archive.files
    graph, fields = header["graph"], [field.name for field in dataclasses.fields(Checkpoint)]
    assert not undocumented([*arrays, *header, *graph, *graph["methods"]["dynamics"], *fields], "formats")


def test_the_formats_number_the_kinds_of_node_as_files_do():
    numbered = []
    for first, last, names in re.findall(r"^\| (\d+)\D*?(\d*) \| (.*?) \|", text_of("docs/reference/formats.md"), re.M):
        numbered += zip(range(int(first), int(last or first) + 1), re.findall(r"`(\w+)`", names), strict=True)
    assert numbered == [*enumerate(KINDS)]


def test_the_method_lists_the_files_of_the_c():
    assert {*re.findall(r"`(\w+\.[ch])`", text_of("docs/method.md"))} == {path.name for path in SOURCES.glob("*.[ch]")}
