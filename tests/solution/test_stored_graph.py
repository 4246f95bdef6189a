"""The graph in a solution's file: it stands in for the problem, and nothing in it is trusted."""

import copy
import io
import json
import math
import pickle
import tracemalloc
import zipfile
from functools import cache

import numpy as np
import pytest
import torch
from judge import DATA
from stored_problems import Launch, Steered, Toll

from fourier_ocp import Box, ExtrapolationWarning, InputError, Problem, Simplex, Table, load, solve
from fourier_ocp.graph.arrays import KINDS
from fourier_ocp.optim.engine import engine_name
from fourier_ocp.optim.native import library, program
from fourier_ocp.problems.traced import MOST_NODES
from fourier_ocp.solution import storage
from fourier_ocp.solution.solution import solvers_of


class Drag(Problem):
    """A table, a named constraint, and a norm that is zero all along the path."""

    states, controls, horizon = ("x", "side"), ("u",), 1.0
    initial, bounds = Box(x=(1.0, 2.0), side=0.0), {"u": (-9, 9)}
    slope = Table([0, 1, 2, 3], [0, 0.5, 0.7, 0.8])

    def dynamics(self, t, x, u, p):
        return torch.stack([u[..., 0] - self.slope(x[..., 0]), -x[..., 1]], -1)

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + (x * x.new_tensor([0, 1])).norm(dim=-1) ** 3

    def terminal_constraints(self, t, x, p):
        return {"home": x[..., 0] - 0.5}


class Shares(Problem):
    states, controls, horizon, initial = ("a", "b"), ("u",), 1.0, Simplex(0.1)

    def dynamics(self, t, x, u, p):
        return torch.cat([u, -u], -1)

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + (x[..., 0] - 0.5) ** 2


MEMBERS = {
    Drag: ([[1.2, 0.0], [1.9, 0.0]],),
    Shares: ([[0.2, 0.8]],),
    Toll: ([[1.3]],),
    Launch: ([[1.5, 0.0]], [[0.0]]),
    Steered: ([[0.3, -0.2]], [[1.5, 1.0]]),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    @cache
    def path(kind):
        if sample := {Launch: "choices", Steered: "feedback"}.get(kind):
            return DATA / "version_3" / sample / "solution.npz"
        return solve(kind()).save(tmp_path_factory.mktemp("solution"))

    return path


def answers(solution, members):
    refined, flown = solution.refine(*members), solution.simulate(*members, times=5)
    assert set(refined.status) == {"converged"}
    return refined.cost(), refined.control(solution.start_time + 0.3), flown.cost, flown.state, flown.control


def engine_behind(solution):
    return engine_name(solvers_of(solution).on(torch.device("cpu")).model)


@pytest.mark.parametrize("kind", MEMBERS)
def test_the_graph_stands_in_for_the_problem_in_c_and_in_torch(kind, saved, monkeypatch):
    expected = answers(load(saved(kind), kind()), MEMBERS[kind])
    monkeypatch.delattr(kind, "dynamics")
    for name, tolerance in (("native", 1e-10), ("torch", 1e-5)):
        solution = load(saved(kind))
        for found, wanted in zip(answers(solution, MEMBERS[kind]), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance)
        assert (solution.problem, engine_behind(solution)) == (None, name)
        monkeypatch.setattr(library, "libraries", dict)


def test_a_path_that_leaves_a_tables_grid_is_noticed_from_the_graph_alone(saved):
    with pytest.warns(ExtrapolationWarning, match="dynamics reads a table outside its grid.*covers 0 to 3"):
        load(saved(Drag)).refine([3.5, 0.0])


def test_a_file_without_a_graph_asks_for_the_problem(saved, tmp_path):
    solution = load(saved(Drag))
    solution.traced = None
    with pytest.raises(InputError, match="the file has no graph"):
        load(solution.save(tmp_path)).refine([1.2, 0.0])


def test_a_graph_is_saved_again_as_it_was_read(saved, tmp_path):
    with np.load(saved(Drag)) as first, np.load(load(saved(Drag)).save(tmp_path)) as second:
        assert all(first[name].tobytes() == second[name].tobytes() for name in first)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda solution: pickle.loads(pickle.dumps(solution))])
def test_a_solution_that_has_been_used_can_be_copied(duplicate, saved):
    alone = load(saved(Drag))
    for solution in (alone, load(saved(Drag), Drag()), load(saved(Drag), alone.known_problem())):
        control, cost = solution.control(0.3, *MEMBERS[Drag]), solution.refine(*MEMBERS[Drag], check=False).cost()
        twin = duplicate(solution)
        np.testing.assert_array_equal(twin.control(0.3, *MEMBERS[Drag]), control)
        np.testing.assert_allclose(twin.refine(*MEMBERS[Drag], check=False).cost(), cost, rtol=1e-12)


class File:
    """A solution's file, open for edits."""

    def __init__(self, path):
        with np.load(path) as archive:
            self.arrays = dict(archive)
        self.header = json.loads(self.arrays.pop("header").tobytes())
        self.graph, self.rows, self.numbers = self.header["graph"], *(self.arrays[name] for name in storage.GRAPH)
        self.methods = self.graph["methods"]

    def set(self, kind, column, value):
        self.rows[np.argmax(self.rows[:, 0] == KINDS.index(kind)), column] = value

    def add(self, rows, numbers=()):
        self.arrays["graph_nodes"] = np.vstack([self.rows, [[KINDS.index(kind), *rest] for kind, *rest in rows]])
        self.arrays["graph_numbers"] = np.r_[self.numbers, numbers]

    def written(self, folder, sealed=True, save=np.savez):
        """If `sealed`, with the digest that an editor who knows the format would give it."""
        if sealed and {*storage.GRAPH} <= self.arrays.keys():
            self.graph["digest"] = storage._digest(self.graph, self.arrays)
        save(folder / "edited.npz", header=np.frombuffer(json.dumps(self.header).encode(), np.uint8), **self.arrays)
        return folder / "edited.npz"


NOTHING, FORM, MISFIT = "refers to nothing", "wrong form", "does not fit the problem"
EDITS = {
    "unknown operation": (lambda f: f.set("mul", 0, len(KINDS)), "unknown operation"),
    "negative operation": (lambda f: f.set("mul", 0, -1), "negative"),
    "negative operand": (lambda f: f.set("mul", 1, -1), "negative"),
    "forward operand": (lambda f: f.set("mul", 2, len(f.rows) - 1), NOTHING),
    "its own operand": (lambda f: f.add([("sin", len(f.rows), 0, 0)]), NOTHING),
    "huge operand": (lambda f: f.set("pick", 3, 2**63 - 1), NOTHING),
    "missing constant": (lambda f: f.set("constant", 1, len(f.numbers)), NOTHING),
    "unknown argument": (lambda f: f.set("input", 1, 5), NOTHING),
    "missing column": (lambda f: f.set("input", 2, 2), NOTHING),
    "table too long": (lambda f: f.set("fetch", 3, len(f.numbers) + 1), NOTHING),
    "table that wraps": (lambda f: f.set("fetch", slice(2, 4), 2**63 - 1), NOTHING),
    "empty table": (lambda f: f.set("search", 3, 0), NOTHING),
    "shared tables": (lambda f: f.add([("fetch", 0, k, len(f.numbers) - k) for k in range(3)]), "overlap"),
    "too many nodes": (lambda f: f.add([("neg", 0, 0, 0)] * MOST_NODES), "too large"),
    "rows of int32": (lambda f: f.arrays.update(graph_nodes=f.rows.astype(np.int32)), FORM),
    "rows of NaN": (lambda f: f.arrays.update(graph_nodes=f.rows * math.nan), FORM),
    "flat rows": (lambda f: f.arrays.update(graph_nodes=f.rows.ravel()), FORM),
    "short rows": (lambda f: f.arrays.update(graph_nodes=f.rows[:, :3]), FORM),
    "numbers of float32": (lambda f: f.arrays.update(graph_numbers=f.numbers.astype(np.float32)), FORM),
    "numbers in a column": (lambda f: f.arrays.update(graph_numbers=f.numbers[:, None]), FORM),
    "objects": (lambda f: f.arrays.update(graph_numbers=f.numbers.astype(object)), "Object arrays"),
    "no rows": (lambda f: f.arrays.pop("graph_nodes"), "graph_nodes"),
    "no numbers": (lambda f: f.arrays.pop("graph_numbers"), "graph_numbers"),
    "output past the end": (lambda f: f.methods["running_cost"].update(outputs=[len(f.rows)]), NOTHING),
    "negative output": (lambda f: f.methods["running_cost"].update(outputs=[-1]), NOTHING),
    "output of NaN": (lambda f: f.methods["running_cost"].update(outputs=[math.nan]), NOTHING),
    "too few rates": (lambda f: f.methods["dynamics"]["outputs"].pop(), MISFIT),
    "two costs": (lambda f: f.methods["running_cost"]["outputs"].append(0), MISFIT),
    "more outputs than names": (lambda f: f.methods["terminal_constraints"]["outputs"].append(0), MISFIT),
    "names as a text": (lambda f: f.methods["terminal_constraints"].update(names="a"), FORM),
    "countless outputs": (lambda f: f.methods["terminal_constraints"].update(outputs=[0] * 99_999), "too large"),
    "a control at the end": (lambda f: f.methods.update(terminal_cost=f.methods["running_cost"]), MISFIT),
    "endless grid": (lambda f: f.methods["dynamics"].update(tables=[[0, -1e308, 1e308]]), MISFIT),
    "unknown method": (lambda f: f.methods.update(__init__=f.methods["dynamics"]), "__init__"),
    "no dynamics": (lambda f: f.methods.pop("dynamics"), "lacks the dynamics"),
    "no cost": (lambda f: [f.methods.pop(name, 0) for name in ("running_cost", "terminal_cost")], "or a cost"),
    "no end": (lambda f: f.methods.pop("terminal_constraints"), "another problem"),
    "other controls": (lambda f: f.graph.update(controls=["v"]), "another problem"),
    "too few bounds": (lambda f: f.graph["bounds"].pop(), "of no problem"),
    "crossed bounds": (lambda f: f.graph["bounds"][-1].reverse(), "is empty"),
    "negative horizon": (lambda f: f.graph.update(horizon=[-1, -1, -1]), "horizon must be positive"),
    "false shares": (lambda f: f.graph.update(shares=True), "another problem"),
}


@pytest.mark.parametrize(("edit", "cause"), EDITS.values(), ids=EDITS)
def test_an_edited_graph_is_refused_when_it_is_read(edit, cause, saved, tmp_path):
    edit(file := File(saved(Drag)))
    with pytest.raises(InputError, match=f"is damaged .*{cause}"):
        load(file.written(tmp_path))


def test_a_changed_number_is_found_by_the_digest_or_else_by_the_methods_values(saved, tmp_path):
    file = File(saved(Drag))
    assert load(file.written(tmp_path, save=np.savez_compressed)).refine([1.2, 0.0]).status == ["converged"]
    file.numbers[file.numbers == 0.5] = 0.6
    with pytest.raises(InputError, match="its graph has been changed"):
        load(file.written(tmp_path, sealed=False))
    solution = load(file.written(tmp_path))
    for use in (solution.simulate, solution.refine, lambda x0: solution.refine(x0, check=False)):
        with pytest.raises(InputError, match="terminal_constraints changed since it was solved"):
            use([1.2, 0.0])


def test_a_graph_whose_derivatives_outgrow_a_tape_is_left_to_torch(saved, monkeypatch):
    expected = load(saved(Drag)).refine([1.2, 0.0]).cost()
    monkeypatch.setattr(program, "MOST_NODES", 100)
    solution = load(saved(Drag))
    assert solution.refine([1.2, 0.0]).cost() == pytest.approx(expected, rel=1e-6)
    assert engine_behind(solution) == "torch"


def test_a_small_graph_with_endless_derivatives_is_refused_before_they_are_taken(saved, tmp_path):
    """Each of its thousands of constraints rests on all before it."""
    file = File(saved(Drag))
    rows = range(len(file.rows), len(file.rows) + 3000)
    file.add([("sin", row - 1, 0, 0) for row in rows])
    file.methods["path_constraints"] = {"outputs": list(rows), "names": [], "tables": []}
    with pytest.raises(InputError, match="path_constraints changed"):
        load(file.written(tmp_path)).refine([1.2, 0.0])


def peak_bytes_of_refusal(path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "compression", "cause"),
    [
        ("graph_numbers.npy", zipfile.ZIP_DEFLATED, "too large when unpacked"),
        ("graph_numbers", zipfile.ZIP_DEFLATED, "too large when unpacked"),
        ("graph_numbers.npy", zipfile.ZIP_BZIP2, "compressed in a way"),
    ],
)
def test_a_small_file_that_unpacks_to_a_huge_graph_is_not_unpacked(name, compression, cause, saved, tmp_path):
    file = File(saved(Drag))
    del file.arrays["graph_numbers"]
    np.save(content := io.BytesIO(), np.zeros(3_000_000))
    with zipfile.ZipFile(path := file.written(tmp_path), "a") as archive:
        archive.writestr(name, content.getvalue(), compression)
    assert peak_bytes_of_refusal(path, cause) < 2e6


@pytest.mark.parametrize("dtype", ["<f8", "|V0"])
def test_an_array_that_lies_about_its_length_is_refused(dtype, saved, tmp_path):
    file = File(saved(Drag))
    del file.arrays["graph_numbers"]
    with zipfile.ZipFile(path := file.written(tmp_path), "a") as archive, archive.open("graph_numbers.npy", "w") as own:
        np.lib.format.write_array_header_1_0(own, {"descr": dtype, "fortran_order": False, "shape": (10**15,)})
    with pytest.raises(InputError, match="is damaged"):
        load(path)
