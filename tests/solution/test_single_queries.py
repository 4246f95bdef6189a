"""Arrays are answered by the C, without torch, and just as torch answers tensors."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from judge import DATA
from torch.utils._python_dispatch import TorchDispatchMode

from fourier_ocp import ExtrapolationWarning, InputError, load
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.optim.native.queries import Queries
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.model import Model

SAMPLES = [
    "version_1/simplex",
    "version_1/paper",
    *(f"version_2/{name}" for name in ("choices", "patches", "segments")),
]


class NoTorch(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        raise AssertionError(function)


def without_torch(query, *arguments):
    """The first query of each shape builds its tables, with torch."""
    query(*arguments)
    with NoTorch():
        return query(*arguments)


def by_torch(query, *arguments):
    return query(*map(torch.from_numpy, arguments)).numpy()


def starts(solution, count=12):
    generator, n = torch.Generator().manual_seed(0), len(solution.states)
    members = torch.cat([solution.family.sample(count, generator), solution.family.sample_boundary(count, generator)])
    return members[:, :n].numpy(), members[:, n:].numpy()


@pytest.mark.parametrize("sample", [*SAMPLES, "rps", "minimum_time"])
def test_one_member_or_many_get_torchs_answer_without_torch(sample, trained):
    solution = load(DATA / sample if "/" in sample else trained(f"problem={sample}"))
    x0, p = starts(solution)
    t = solution.start_time + np.linspace(0, 1, 14) * solution.horizon(x0, p)[:, None]
    # The two horizons may differ by rounding.
    t[:, -1] -= 1e-14 * np.abs(t[:, -1])
    expected = {name: by_torch(getattr(solution, name), t, x0, p) for name in ("control", "state")}
    expected |= {name: by_torch(getattr(solution, name), x0, p) for name in ("cost", "horizon")}
    for name, answers in expected.items():
        query, close = (
            getattr(solution, name),
            {"rtol": 0, "atol": 1e-11 * np.abs(answers).max(initial=0), "strict": True},
        )
        np.testing.assert_allclose(without_torch(query, *[t] * (answers.ndim > 1), x0, p), answers, **close)
        for row, answer in enumerate(answers):
            times = [t[row]] * (answer.ndim > 0)
            np.testing.assert_allclose(without_torch(query, *times, x0[row], p[row]), answer, **close)
            np.testing.assert_allclose(without_torch(query, *times, [x0[row].tolist()], p[row]), answer[None], **close)
            if times:
                np.testing.assert_allclose(without_torch(query, t[row, 4], x0[row], p[row]), answer[4], **close)


def test_one_state_or_many_get_torchs_feedback_without_torch():
    solution = load(DATA / "version_2" / "feedback")
    (x, p), t = (
        starts(solution),
        solution.start_time + np.linspace(0, 0.02, 24) * solution.atlas.central.horizon_limits[0],
    )
    expected = by_torch(solution.feedback, t, x, p)
    singly = [without_torch(solution.feedback, *point) for point in zip(t, x, p, strict=True)]
    for found in (singly, without_torch(solution.feedback, t, x, p)):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
    with pytest.warns(ExtrapolationWarning, match="far from those"):
        solution.feedback(t[0], 1e3 * x[0], p[0])


@pytest.mark.parametrize(("strategies", "degree"), [(3, 40), (5, 8), (9, 2)])
def test_the_simplex_functions_keep_their_digits(strategies, degree):
    """The cost is a random sum of them."""
    family, generator = Model(CirculantGame(strategies)).family, torch.Generator().manual_seed(0)
    basis, like = FamilyBasis.of(family, [degree] * (strategies - 1)), load(DATA / "version_1" / "simplex").surfaces
    tables = {
        name: torch.randn(len(basis), *part.shape[1:], generator=generator, dtype=torch.float64)
        for name, part in like.coefficients.items()
    }
    atlas = Atlas.of(replace(like, basis=basis, cost_basis=basis, coefficients=tables))
    members = torch.cat([family.sample(5, generator), family.sample_boundary(20, generator)])
    expected, found = basis(members) @ tables["cost"], Queries(atlas, None)("cost", 0.0, members.numpy(), None)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * expected.abs().max())


@pytest.mark.parametrize("t", [10**400, True, float("nan"), [0.0, float("inf")], [[0.0], [1.0]], 1j])
def test_a_bad_time_for_one_member_is_still_refused(t, trained):
    with pytest.raises(InputError, match=r"^t "):
        load(trained("problem=rps")).control(t, [0.2, 0.3, 0.5])
