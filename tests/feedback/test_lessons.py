"""What a law's lessons keep, and how its functions and segments are chosen."""

import copy

import pytest
import torch
from commands import quietly

from fourier_ocp.bases.law import TERMS
from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.feedback import search
from fourier_ocp.feedback.fit import LawFit
from fourier_ocp.feedback.gaps import finer_knots, law_gaps
from fourier_ocp.feedback.lessons import with_lesson
from fourier_ocp.feedback.starts import lesson
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.vehicles import Satellite


@pytest.fixture(scope="module")
def taught():
    """The arguments of a satellite's third lesson."""
    calls = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "with_lesson", lambda *given: calls.append(given) or with_lesson(*given))
        quietly(Satellite(), feedback=True, tol=1e-3, search={"stages": 3})
    return calls[-1]


def fit_of(taught, aim):
    (_, solved, knots, facts, *_), learnt = taught, with_lesson(*taught)
    return LawFit(solved.solver.model, facts, aim, knots, learnt.samples), torch.ones_like(learnt.emphasis)


def test_a_large_lesson_keeps_the_known_members_and_the_new_ones_that_the_law_suits_least(taught, monkeypatch):
    (known, solved, knots, facts, _, law), whole = taught, with_lesson(*taught)
    monkeypatch.setattr("fourier_ocp.feedback.lessons.kept_share", lambda functions: 0.25)
    sifted = with_lesson(*taught)
    assert torch.equal(sifted.emphasis_of(known.members), known.emphasis)
    new, kept = known.emphasis_of(whole.members) == 0, sifted.emphasis_of(whole.members) > 0
    gaps = law_gaps(solved.solver.model, facts, knots, whole.samples, law).sum(1)
    assert abs((new & kept).sum() - new.sum() / 4) < 1 and gaps[new & kept].min() > gaps[~kept].max()


def test_a_law_without_room_exchanges_its_functions(taught, monkeypatch):
    (fit, emphasis), poor = fit_of(taught, 1e-2), Monomials.including(6, [(axis,) * 9 for axis in range(6)])
    monkeypatch.setattr("fourier_ocp.feedback.fit.MOST_FUNCTIONS", len(poor))
    before = fit.fitted(poor).gaps.median()
    found = fit.improved(poor, emphasis, 9, stalled=False)[0]
    assert len(found.law.monomials) == len(poor) and found.gaps.median() < before / 2


def test_an_exchange_that_fits_worse_is_undone(taught, monkeypatch):
    (fit, emphasis), good = fit_of(taught, 1e-3), taught[-1].monomials
    monkeypatch.setattr("fourier_ocp.feedback.fit.MOST_FUNCTIONS", len(good))
    monkeypatch.setattr("fourier_ocp.feedback.fit.pruned", lambda *given: good.ladder[0])
    assert fit.improved(good, emphasis, 9, stalled=False)[0].law.monomials is good


@pytest.mark.parametrize("stalled", [False, True])
def test_a_good_fit_gets_more_functions_only_once_more_members_have_not_helped(taught, stalled):
    (fit, emphasis), old = fit_of(taught, 1.0), taught[-1].monomials
    assert (len(fit.improved(old, emphasis, 9, stalled)[0].law.monomials) > len(old)) == stalled


@pytest.mark.parametrize("spoilt", [1, 5])
def test_the_segment_is_halved_in_which_the_law_errs(taught, spoilt):
    (_, solved, knots, facts, *_), law = taught, copy.deepcopy(taught[-1])
    law.surface.coefficients[0, :, spoilt * TERMS + TERMS - 1] += 10
    finer = finer_knots(solved.solver.model, facts, knots, solved.curves[:1], law)
    assert finer[~torch.isin(finer, knots)].tolist() == [knots[spoilt : spoilt + 2].mean()]


def test_members_around_a_poor_one_mostly_stay_on_its_face():
    family = Model(Satellite()).family
    poor = family.centre().index_fill(1, torch.tensor([1]), family.low[1])
    members = lesson(family, 0, 1, 400, poor)
    around = members[(members[:, 2:] == 0).any(1)]
    assert len(around) > 100 and (around[:, 1] == family.low[1]).double().mean() > 0.5


def test_a_law_that_outgrows_memory_gb_ends_with_its_best_so_far():
    solution = quietly(Satellite(), feedback=True, tol=1e-3, memory_gb=0.1)
    assert "would not fit in memory_gb=0.1" in solution.message and solution.metrics["median_gap"] < 1e-3
