from dataclasses import replace

import pytest
import torch
from hard_problems import Everything

from fourier_ocp.lagrangian.derivatives import quadratic_model
from fourier_ocp.lagrangian.multipliers import next_multipliers
from fourier_ocp.lagrangian.paper import ScalarMultipliers, scalar_terms, update_scalar_multipliers
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import LagrangianSettings
from fourier_ocp.solver.guess import first_guess
from fourier_ocp.solver.members import MemberSolver, rule_for
from fourier_ocp.solver.scaling import guessed_scales


def random_point(problem, constrained):
    model, generator = Model(problem), torch.Generator().manual_seed(0)
    guess, sizes, reach = first_guess(model, model.family.sample(2, generator))
    scales = guessed_scales(model, guess, sizes, reach)
    solver = MemberSolver(model, scales, 2, 2, 8.0, constrained, rule_for(1e-2))
    iterate = solver.start(guess.curves(model, len(scales.terminal)), cold=True)
    for name in ("unknowns", "multipliers", "inequality_multipliers", "roughness", "anchor", "anchor_weight"):
        getattr(iterate, name).add_(0.3 * torch.rand(getattr(iterate, name).shape, generator=generator))
    return solver, iterate


@pytest.mark.parametrize(
    ("problem", "constrained"), [(CirculantGame(), False), (Everything(), False), (Everything(), True)]
)
def test_gradient_and_hessian_blocks_agree_with_finite_differences(problem, constrained):
    solver, iterate = random_point(problem, constrained)
    transcription = solver.transcription

    def model_at(unknowns):
        moved = replace(iterate, unknowns=unknowns)
        return quadratic_model(
            transcription, moved, next_multipliers(moved, transcription.value(moved, unknowns).residuals)
        )

    here = model_at(iterate.unknowns)
    for index, step in enumerate(1e-6 * torch.eye(transcription.unknowns).double()):
        ahead, behind = model_at(iterate.unknowns + step), model_at(iterate.unknowns - step)
        for found, difference in (
            (here.gradient[:, index], ahead.value.merit - behind.value.merit),
            (here.jacobian[..., index], ahead.value.residuals - behind.value.residuals),
            (here.hessian[:, index], ahead.gradient - behind.gradient),
        ):
            torch.testing.assert_close(found, difference / 2e-6, rtol=1e-5, atol=1e-6 * float(found.abs().max()) + 1e-6)


def test_curves_and_start_are_inverses():
    solver, iterate = random_point(CirculantGame(), False)
    curves, solver = solver.curves(iterate), solver.at_order(10)
    iterate = solver.solve(curves, cold=True)
    again = solver.start(solver.curves(iterate), cold=False)
    torch.testing.assert_close(again.unknowns, iterate.unknowns, atol=1e-12, rtol=0)
    # One multiplier for each state, that of its start, comes back only as well as the series resolves the costate.
    torch.testing.assert_close(
        again.multipliers, iterate.multipliers, atol=1e-4 * float(iterate.multipliers.abs().max()), rtol=0
    )


@pytest.mark.parametrize(("update", "expected"), [("textbook", [2.6, 3.6]), ("printed", [0.1, 0.3])])
def test_algorithm_1_moves_multipliers_on_progress_and_penalties_without(update, expected):
    settings = LagrangianSettings(reduction=0.25, penalty_factor=10, multiplier_factor=0.5, update=update)
    state = ScalarMultipliers(*torch.tensor([[2, 3], [3, 1.5], [1, 1]], dtype=torch.float64))
    update_scalar_multipliers(state, state.violations.new_tensor([0.1, 0.2]), settings)
    assert state.multipliers.tolist() == pytest.approx(expected)
    assert state.penalties.tolist() == [3, 1.5]
    update_scalar_multipliers(state, state.violations.new_tensor([0.01, 0.1]), settings)
    assert state.multipliers.tolist() == pytest.approx(expected)
    assert state.penalties.tolist() == [3, 15]


def test_the_papers_scalar_constraints_have_the_values_that_it_defines():
    solver, iterate = random_point(CirculantGame(start=[0.2, 0.3, 0.5]), False)
    transcription = replace(solver, scales=solver.scales.unit()).transcription
    unknowns = torch.zeros_like(iterate.unknowns[:1])
    transcription.series(unknowns)[0, :, 0] = unknowns.new_tensor([-0.5, 0, 0, -3])
    h = {name: float(value) for name, value in scalar_terms(transcription, iterate.members[:1], unknowns).items()}
    assert h.pop("cost") == pytest.approx(3 * ((5 / 6) ** 2 + 2 / 9 + 0.2 * 9))
    expected = {"initial": (0.49 + 0.09 + 0.25) / 2, "u1_non_negative": 3, "simplex": 3 * 2.25, "gamma_lower_bound": 12}
    assert h == pytest.approx(dict.fromkeys(h, 0) | expected)
