"""A problem's methods as a graph: all that ship are traced, and a graph is held against its methods."""

import math
import pickle
import runpy
from dataclasses import asdict

import pytest
import torch
from commands import ROOT
from omegaconf import OmegaConf
from stored_problems import Launch

from fourier_ocp import Box, Problem, Table
from fourier_ocp.graph.nodes import Untraceable
from fourier_ocp.optim.engine import choose_engine, engine_name
from fourier_ocp.problems import traced
from fourier_ocp.problems.catalogue import GameSettings, ParticleSettings, ProblemSettings, build_problem
from fourier_ocp.problems.methods import METHODS
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.phases import model_of
from fourier_ocp.problems.preflight import trial_points
from fourier_ocp.problems.stored import stored_problem

BUILT_IN = sorted(path for path in (ROOT / "configs" / "problem").glob("*.yaml") if path.stem != "custom")
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


class Plain(Problem):
    states, controls, horizon, initial = ("x",), ("u",), 4.0, Box(x=(1.0, 2.0))

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return x[..., 0] ** 2 + u[..., 0] ** 2


def native_model(problem):
    model = model_of(problem)
    choose_engine(model, "native")
    assert engine_name(model) == "native"
    return model


def assert_traced(problem):
    """In C, in torch, and as the problem that a file gives."""
    model = native_model(problem)
    stored = Model(pickle.loads(pickle.dumps(stored_problem(model.name, model.family, model.traced))))
    point = {letter: 0.9 * part for letter, part in trial_points(model).items()}
    assert set(model.traced.outputs) == model.methods.keys() - {"guess"}
    for name in model.traced.outputs:
        in_c = model.engine.evaluate(name, *(point[letter] for letter in METHODS[name].letters))
        for found in (in_c, stored.call(name, point)):
            torch.testing.assert_close(found, model.call(name, point), rtol=1e-10, atol=1e-11, equal_nan=True)
    for attribute in ("name", "family", "controls", "limits", "control_limits", "horizon", "horizon_limits", "shares"):
        assert getattr(stored, attribute) == getattr(model, attribute)
    for place in ("path", "end"):
        assert stored.names(place) == model.names(place)
    return model


@pytest.mark.parametrize("path", BUILT_IN, ids=lambda path: path.stem)
def test_every_built_in_problem_is_traced(path):
    config = OmegaConf.to_container(OmegaConf.load(path))
    schemas = {"/schema/game@problem": GameSettings(), "/schema/particle@problem": ParticleSettings()}
    defaults = asdict(schemas.get(config["defaults"][0], ProblemSettings()))
    assert_traced(build_problem(defaults | config["problem"]))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_is_traced(path):
    kinds = [kind for kind in runpy.run_path(path).values() if isinstance(kind, type) and Problem in kind.__mro__[1:]]
    assert kinds
    for kind in kinds:
        assert_traced(kind())


def test_every_kind_of_method_is_traced_at_absolute_times():
    assert_traced(Launch())


def test_an_index_from_the_time_follows_the_time():
    class Priced(Plain):
        start_time, prices = 2.0, torch.tensor([9, 9, 0.1, 0.2, 0.3, 0.4, 0.4])

        def running_cost(self, t, x, u, p):
            return self.prices[t.long()] * u[..., 0] ** 2

    t, ones = torch.tensor([0, 0.99, 1, 3.5], dtype=torch.float64), torch.ones(4, 1, dtype=torch.float64)
    found = assert_traced(Priced()).engine.evaluate("running_cost", t, ones, ones, ones[:, :0])
    assert found[:, 0].tolist() == Priced.prices[[2, 2, 3, 5]].tolist()


def test_a_key_may_be_the_name_of_another_keys_column():
    class Named(Plain):
        def path_constraints(self, t, x, u, p):
            return {"room": torch.cat([x, u], -1) - 9, "room_0": -9 - x}

    assert assert_traced(Named()).names("path") == ["room_0", "room_1", "room_0 (path_constraints)"]


def test_a_tables_argument_and_extent_are_kept():
    class Tabled(Plain):
        table = Table([0, 1, 3], [1, 2, 0], "linear")

        def dynamics(self, t, x, u, p):
            return u + self.table(x)

    readings = assert_traced(Tabled()).traced.readings
    assert [(argument.detail, *ends) for argument, *ends in readings["dynamics"]] == [(("x", 0), 0, 3)]
    assert readings["running_cost"] == []


def test_what_no_file_could_hold_is_not_traced(monkeypatch):
    class Wide(Plain):
        def path_constraints(self, t, x, u, p):
            return x.expand(*t.shape, traced.MOST_NODES + 1)

    class Long(Plain):
        def running_cost(self, t, x, u, p):
            return torch.arange(200.0)[t.long()] * u[..., 0]

    monkeypatch.setattr(traced, "MOST_NUMBERS", 100)
    for kind, cause in ((Wide, "Wide.path_constraints .* 25,000 values"), (Long, "Long.running_cost .* 100 numbers")):
        with pytest.raises(Untraceable, match=cause):
            traced.trace(kind(), Model(kind()).any_point(), {})


def agree(graph, real, found, everywhere=True):
    try:
        columns = (torch.tensor(values, dtype=torch.float64)[:, None] for values in (real, found))
        graph.compare("Plain", "dynamics", *columns, everywhere)
    except Untraceable as error:
        assert "Plain.dynamics disagrees with its trace" in str(error)
        return False
    return True


@pytest.mark.parametrize(
    ("real", "found", "everywhere", "expected"),
    [
        ([1, 2], [1, 2 + 1e-12], True, True),
        ([1, 2], [1, 2 + 1e-7], True, False),
        ([1e-30, 2e-30], [1e-30, 3e-30], True, False),
        ([1, 2], [1, math.nan], False, False),
        ([1, math.nan], [1, math.nan], True, True),
        ([1, math.nan], [1, 2], True, False),
        ([1, math.nan], [1, 2], False, True),
    ],
)
def test_a_graph_may_differ_from_its_method_by_rounding_alone(real, found, everywhere, expected):
    assert agree(traced.Traced({}, {}, {}), real, found, everywhere) == expected


def test_rounding_is_measured_by_the_usual_values_and_not_by_a_huge_one():
    graph = traced.Traced({}, {}, {})
    assert agree(graph, [1, 2, 1e30], [1, 2, 1e30])
    assert agree(graph, [1e-16, 0], [0, 1e-15])
    assert not agree(graph, [1, 2], [1, 2.001])
