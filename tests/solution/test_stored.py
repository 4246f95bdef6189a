"""What earlier releases stored: each sample in data/ was written by a release of its format."""

import json
import runpy
import shutil

import numpy as np
import pytest
import torch
from commands import ROOT
from judge import DATA
from stored_problems import Descent, Launch, Shuttle, Toll
from watchers import WATCHED, Batches

from fourier_ocp import load, solve
from fourier_ocp.export.sources import numpy_source

SERIES = "control", "state", "costate"
# A law's open-loop surfaces are only a first guess.
pytestmark = pytest.mark.filterwarnings("ignore:.*only a first guess")
SAMPLES = {
    "version_1/box": Descent(),
    "version_1/simplex": None,
    "version_1/paper": None,
    "version_2/segments": Toll(),
    "version_2/choices": Launch(),
    "version_2/patches": Shuttle(),
}
# Each kind of run, as that release left it: its solution, and a checkpoint from the middle.
RELEASED = sorted(path.name for path in (DATA / "release_1d5c77e").iterdir())


def assert_answers(answer, path, tolerance=1e-13):
    """`answer` gives a query by its name."""
    expected = json.loads(path.read_text())
    members = expected["x0"], expected["p"] if np.size(expected["p"]) else None
    for name in expected.keys() - {"x0", "p", "t"}:
        if (query := answer(name)) is not None:
            times = [expected["t"][0][1]] if name == "feedback" else [expected["t"]] * (name in SERIES)
            found = query(*times, *members)
            np.testing.assert_allclose(
                found, expected[name], rtol=0, atol=tolerance * max(1, np.abs(found).max(initial=0))
            )


@pytest.mark.parametrize("sample", [*SAMPLES, *(f"release_1d5c77e/{kind}" for kind in RELEASED)])
def test_a_stored_solution_answers_as_it_did_also_when_exported_or_saved_again(sample, tmp_path):
    solution, answers = load(DATA / sample / "solution.npz"), DATA / sample / "answers.json"
    again = load(solution.save(tmp_path))
    (tmp_path / "ocp.py").write_text(numpy_source(solution))
    for answer in (solution.__getattribute__, again.__getattribute__, runpy.run_path(tmp_path / "ocp.py").get):
        assert_answers(answer, answers)
    assert again.record == solution.record


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_stored_solution_refines_and_serves_as_a_warm_start(sample, batches):
    solution = load(DATA / sample / "solution.npz", problem=SAMPLES[sample])
    expected = json.loads((DATA / sample / "answers.json").read_text())
    members = expected["x0"], expected["p"] if np.size(expected["p"]) else None
    refined, warm = solution.refine(*members), solve(solution.known_problem(), warm_start=solution, callbacks=Batches())
    assert set(refined.status) == {warm.status} == {"converged"}
    # A new run would begin with a pilot, on fewer members.
    first = warm.record["stages"][0]
    assert batches[0][0] == first["members"] or first["patches"] == solution.metrics["patches"] > 1
    np.testing.assert_allclose(warm.cost(*members), refined.cost(), atol=1e-3 * warm.metrics["typical_cost"])


@pytest.mark.parametrize("sample", ["version_1/box", "version_1/simplex"])
def test_a_stored_solution_gets_its_report(sample, command, tmp_path):
    shutil.copy(DATA / sample / "solution.npz", tmp_path)
    assert command("evaluate", "run=solution.npz", "members=4")[0] == 0
    assert list(tmp_path.rglob("report.html"))


def test_a_version_1_checkpoint_of_the_papers_method_resumes_exactly(command, batches, tmp_path):
    folder = shutil.copytree(DATA / "version_1" / "paper", tmp_path / "run")
    assert command("train", "resume=run", "al.ell=4", WATCHED)[0] == 0
    done = torch.load(DATA / "version_1" / "paper" / "checkpoint.ckpt", weights_only=True)["outer_iterations"]
    assert len(batches) == 4 - done < 4
    assert_answers(load(folder).__getattribute__, folder / "answers_at_ell_4.json", 1e-8)


def test_a_version_1_checkpoint_of_the_default_method_is_a_warm_start(command, batches, tmp_path):
    folder = shutil.copytree(DATA / "version_1" / "simplex", tmp_path / "run")
    assert command("train", "resume=run", "al.ell=30", WATCHED)[0] == 0
    solution = load(folder)
    assert solution.status == "converged"
    assert_answers(solution.__getattribute__, folder / "answers.json", 1e-2)
    # A new run would begin with a pilot, on fewer members.
    assert batches[0][0] >= solution.record["stages"][0]["members"]


def test_a_version_2_checkpoint_resumes(command, batches, tmp_path):
    folder = shutil.copytree(DATA / "version_2" / "segments", tmp_path / "run")
    source = f"{DATA.parent}/stored_problems.py:Toll"
    (folder / "solution.npz").unlink()
    assert command("train", "resume=run", "problem=custom", f"problem.source={source}", WATCHED)[0] == 0
    assert load(folder).status == "converged"
    assert {size for size, _ in batches} == {load(folder).metrics["members"]}
    assert_answers(load(folder).__getattribute__, folder / "answers.json", 1e-3)


@pytest.mark.parametrize("kind", RELEASED)
def test_a_released_checkpoint_of_each_kind_resumes_to_its_answer(kind, command, tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / "release_1d5c77e" / kind, tmp_path / "run")
    before = load(folder)
    (folder / "solution.npz").unlink()
    # The problem's source is stored relative to the checkout.
    monkeypatch.chdir(ROOT)
    assert command("train", f"resume={folder}", f"hydra.run.dir={tmp_path / 'unused'}")[0] == 0
    assert load(folder).status == before.status
    assert_answers(load(folder).__getattribute__, folder / "answers.json", 1e-2 if kind == "feedback" else 1e-4)
