"""Stored files of each format. Those of the present one come from data/write_samples.py, the rest from releases."""

import json
import runpy
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from commands import ROOT
from judge import DATA
from loop_problems import Cart
from phase_problems import Crossing
from stored_problems import Descent, Launch, Ramp, Shuttle, Steered, Toll
from watchers import WATCHED, Batches

from examples.switches_and_jumps import TwoBerths
from fourier_ocp import InputError, load, solve
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.export.sources import numpy_source
from fourier_ocp.solution import storage
from fourier_ocp.training import checkpoint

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
WITH_GRAPHS = {
    "version_3/feedback": Steered(),
    "version_3/choices": Launch(),
    "version_3/branches": TwoBerths(),
    "version_3/polished": Ramp(),
    "version_3/controller": Cart(),
    "version_3/phases": Crossing(),
}
# Each kind of run: its solution, and a checkpoint from the middle.
RUNS = [*sorted(f"release_1d5c77e/{path.name}" for path in (DATA / "release_1d5c77e").iterdir()), *WITH_GRAPHS]


def members_of(expected):
    return expected["x0"], expected["p"] if np.size(expected["p"]) else None


def assert_answers(answer, path, tolerance=1e-13):
    """`answer` gives a query by its name."""
    expected = json.loads(path.read_text())
    members = members_of(expected)
    for name in expected.keys() - {"x0", "p", "t"}:
        if (query := answer(name)) is not None:
            times = [expected["t"][0][1]] if name == "feedback" else [expected["t"]] * (name in SERIES)
            found = query(*times, *members)
            np.testing.assert_allclose(
                found, expected[name], rtol=0, atol=tolerance * max(1, np.abs(found).max(initial=0))
            )


@pytest.mark.parametrize("sample", [*SAMPLES, *RUNS])
def test_a_stored_solution_answers_as_it_did_also_when_exported_or_saved_again(sample, tmp_path):
    solution, answers = load(DATA / sample / "solution.npz"), DATA / sample / "answers.json"
    again = load(solution.save(tmp_path))
    (tmp_path / "ocp.py").write_text(numpy_source(solution))
    # A polished answer is the present solver's, and the NumPy export has only its first guess.
    polished, exported = any(solution.atlas.polished), runpy.run_path(tmp_path / "ocp.py").get
    for answer in (solution.__getattribute__, again.__getattribute__, *[exported] * (not polished)):
        assert_answers(answer, answers, 1e-4 if polished else 1e-13)
    assert again.record == solution.record


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_stored_solution_refines_and_serves_as_a_warm_start(sample, batches):
    solution = load(DATA / sample / "solution.npz", problem=SAMPLES[sample])
    members = members_of(json.loads((DATA / sample / "answers.json").read_text()))
    refined, warm = solution.refine(*members), solve(solution.known_problem(), warm_start=solution, callbacks=Batches())
    assert set(refined.status) == {warm.status} == {"converged"}
    # A new run would begin with a pilot, on fewer members.
    first = warm.record["stages"][0]
    assert batches[0][0] == first["members"] or first["patches"] == solution.metrics["patches"] > 1
    np.testing.assert_allclose(warm.cost(*members), refined.cost(), atol=1e-3 * warm.metrics["typical_cost"])


def test_the_present_versions_have_samples():
    folder = DATA / f"version_{storage.VERSION}" / "choices"
    with np.load(folder / "solution.npz") as archive:
        assert json.loads(archive["header"].tobytes())["version"] == storage.VERSION
    assert torch.load(folder / "checkpoint.ckpt", weights_only=True)["version"] == checkpoint.VERSION


@pytest.mark.parametrize("sample", WITH_GRAPHS)
def test_a_stored_graph_flies_and_refines_as_its_problem_does(sample):
    alone, given = load(DATA / sample), load(DATA / sample, problem=WITH_GRAPHS[sample])
    members = members_of(json.loads((DATA / sample / "answers.json").read_text()))
    np.testing.assert_allclose(alone.simulate(*members).state, given.simulate(*members).state, atol=1e-9)
    refined = alone.refine(*members)
    assert (set(refined.status), alone.problem) == ({"converged"}, None)
    np.testing.assert_allclose(refined.cost(), given.refine(*members).cost(), rtol=1e-7)


def test_a_file_from_before_the_graph_gets_none_by_being_saved_again_and_asks_for_its_problem(tmp_path):
    again = load(load(DATA / "release_1d5c77e" / "choices").save(tmp_path))
    with pytest.raises(InputError, match=r"no graph.*problem=MyProblem"):
        again.simulate([1.5, 0.0])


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


@pytest.mark.parametrize("sample", RUNS)
def test_a_stored_checkpoint_of_each_kind_resumes_to_its_answer(sample, command, tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / sample, tmp_path / "run")
    before, saved = load(folder), torch.load(folder / "checkpoint.ckpt", weights_only=True)
    # A run that began again would not have this mark.
    saved["progress"]["history"][0]["cost"] = 123.0
    torch.save(saved, folder / "checkpoint.ckpt")
    (folder / "solution.npz").unlink()
    # The problem's source is stored relative to the checkout.
    monkeypatch.chdir(ROOT)
    assert command("train", f"resume={folder}", f"hydra.run.dir={tmp_path / 'unused'}")[0] == 0
    after = load(folder)
    assert (after.status, after.record["history"][0]["cost"]) == (before.status, 123.0)
    # A law's open-loop surfaces are only a first guess.
    answer = {"feedback": after.feedback}.get if before.law else after.__getattribute__
    # An earlier solver's checkpoint is a warm start, from which this one comes to an answer of its own.
    assert_answers(answer, folder / "answers.json", 1e-2 if before.law else 1e-4 if saved["version"] == 3 else 1e-3)


def test_each_patch_is_stored_at_its_own_order(tmp_path):
    solution = load(DATA / "release_1d5c77e" / "branches")
    wide = FamilyBasis.of(solution.family, [40] * len(solution.family.axes)).indices
    patches = tuple(tuple(branch.widened(wide) for branch in patch) for patch in solution.atlas.patches)
    padded = replace(solution, atlas=Atlas(solution.family, patches)).save(tmp_path / "padded.npz")
    assert padded.stat().st_size < solution.save(tmp_path / "own.npz").stat().st_size + 2 * wide.nbytes
    assert_answers(load(padded).__getattribute__, DATA / "release_1d5c77e" / "branches" / "answers.json", 1e-12)
