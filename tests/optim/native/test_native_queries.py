"""Arrays are answered by the C and tensors by torch, and the two agree on every kind of solution."""

from functools import cache

import numpy as np
import pytest
import torch
from jobs import STORED, WITH_LAW, narrow_twin
from judge import DATA

from fourier_ocp import InputError, load
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.segment import CPU
from fourier_ocp.optim.engine import engine_name
from fourier_ocp.solution.solution import solvers_of

pytestmark = pytest.mark.filterwarnings("ignore:.*only a first guess")
SAMPLES = [*STORED, "version_1/paper", "version_2/patches", "release_1d5c77e/branches"]


@cache
def stored(sample):
    return load(DATA / sample)


def fresh(sample):
    """It keeps nothing of another width."""
    solution = stored(sample)
    return type(solution)(**solution.__getstate__())


def members(solution, count=11):
    family, generator = solution.family, torch.Generator().manual_seed(0)
    drawn = torch.cat([family.sample(count - 2, generator), family.sample_boundary(2, generator)[:2]])
    return np.split(drawn.numpy(), [len(solution.states)], 1)


@cache
def questions(sample):
    """Each with torch's answer."""
    solution = stored(sample)
    (x0, p), first = members(solution), solution.start_time
    horizons = solution.horizon(torch.tensor(x0), torch.tensor(p)).numpy() * (1 - 1e-12)
    shuffled = np.random.default_rng(0).random((len(x0), 13))
    times = [
        first + 0.37 * horizons.min(),
        first + np.linspace(0, horizons.min(), 19),
        first + shuffled * horizons[:, None],
        first + np.linspace(0, horizons.min(), 4500),
    ]
    asked = [(name, (x0, p)) for name in ("cost", "horizon")]
    for name in ("control", "state", "costate")[not solution.controls : 3 - ("paper" in sample)]:
        asked += [(name, (t, x0, p)) for t in times[: 3 + (name == "state")]] + [(name, (times[1], x0[3], p[3]))]
    if solution.law is not None:
        asked += [("feedback", (t, x0, p)) for t in (first, first + shuffled[:, 0] * horizons / 50)]
    return [(name, given, getattr(solution, name)(*map(torch.tensor, given)).numpy()) for name, given in asked]


def answers(sample, monkeypatch):
    solution, asked = fresh(sample), questions(sample)
    with monkeypatch.context() as patch:
        # Torch cannot answer without these.
        for owner, name in ((Atlas, "at"), (Atlas, "by_mesh"), (Law, "with_distance")):
            patch.delattr(owner, name)
        return [getattr(solution, name)(*given) for name, given, _ in asked]


@pytest.mark.parametrize("sample", SAMPLES)
def test_queries_are_torchs_and_the_same_at_each_width(sample, width, only, monkeypatch):
    found = answers(sample, monkeypatch)
    for own, (name, _, expected) in zip(found, questions(sample), strict=True):
        np.testing.assert_allclose(own, expected, 0, 1e-12 * max(1, np.abs(expected).max()), err_msg=name, strict=True)
    only(narrow_twin(width))
    for own, narrow in zip(found, answers(sample, monkeypatch), strict=True):
        np.testing.assert_array_equal(own, narrow)


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_members_answer_is_the_same_in_any_batch(sample, width):
    solution = fresh(sample)
    (x0, p), t = members(solution), solution.start_time + np.linspace(0, 0.01, 9)
    queries = [solution.cost, lambda *member: solution.state(t, *member)]
    queries += [lambda *member: solution.feedback(t[-1], *member)] * (solution.law is not None)
    # More than the C sorts by their patches at once.
    many = [*range(len(x0))] * 1500
    for query in queries:
        whole = query(x0, p)
        for rows in (4, [7, 0, 7], slice(None, None, -1), many):
            np.testing.assert_array_equal(query(x0[rows], p[rows]), whole[rows])
    own_times = np.linspace(t[:2], t[-2:], len(x0))
    np.testing.assert_array_equal(
        solution.state(own_times[many], x0[many], p[many]), solution.state(own_times, x0, p)[many]
    )


@pytest.mark.parametrize("sample", ["version_2/patches", "release_1d5c77e/simplex", WITH_LAW])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_query_refuses_a_member_or_a_time_that_is_no_number(sample, value, width):
    solution = fresh(sample)
    (x0, p), query = members(solution), solution.state if solution.law is None else solution.feedback
    t = np.full(len(x0), solution.start_time)
    for spoilt in (t, x0):
        spoilt[5], kept = value, spoilt[5].copy()
        with pytest.raises(InputError, match=r"finite|NaN"):
            query(t, x0, p)
        spoilt[5] = kept


@pytest.mark.parametrize("sample", ["release_1d5c77e/simplex", "release_1d5c77e/choices", "version_2/segments"])
@pytest.mark.parametrize("check", [False, True])
def test_refine_gives_the_same_on_both_engines(sample, check):
    native, plain = (load(DATA / sample, problem=STORED[sample]) for _ in range(2))
    plain.record["engine"] = "torch"
    found, expected = (own.refine(*members(native, 3), check=check) for own in (native, plain))
    assert [engine_name(solvers_of(own).on(CPU).model) for own in (native, plain)] == ["native", "torch"]
    assert found.status == expected.status == ["converged"] * 3
    t, tol = native.start_time + np.linspace(0, 1, 5), native.metrics["tol"] / 10
    np.testing.assert_allclose(found.cost(), expected.cost(), rtol=tol)
    np.testing.assert_allclose(found.state(t), expected.state(t), rtol=0, atol=tol)
