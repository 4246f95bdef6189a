from dataclasses import replace

import pytest
import torch
from hard_problems import Everything, solver_at_guess

from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.lagrangian.derivatives import derivatives
from fourier_ocp.lagrangian.paper import RawSeries, ScalarMultipliers, scalar_terms, update_scalar_multipliers
from fourier_ocp.optim.elimination import factorise
from fourier_ocp.optim.members import STIFF
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import LagrangianSettings


@pytest.mark.parametrize("problem", [CirculantGame(), Everything()])
@pytest.mark.parametrize("grid", [Grid(Mesh(), 2, 1), Grid(Mesh.at([0, 0.2, 0.7, 1]), 1, 1)])
def test_gradient_and_hessian_blocks_agree_with_finite_differences(problem, grid):
    solver, guess = solver_at_guess(problem, grid)
    iterate, transcription, generator = (
        solver.start(guess, STIFF),
        solver.transcription,
        torch.Generator().manual_seed(0),
    )
    for part in (iterate.unknowns, iterate.estimate):
        part += 0.1 * torch.rand(part.shape, generator=generator)

    def figures(change):
        found = derivatives(transcription, replace(iterate, unknowns=iterate.unknowns + change))
        return found.cost, found.rows, found.gradient + (iterate.estimate[..., None, :] @ found.jacobian)[..., 0, :]

    here = derivatives(transcription, iterate)
    for index, step in enumerate(1e-6 * torch.eye(transcription.unknowns).double()):
        exact = here.gradient[..., index].sum(1), here.jacobian[..., index], here.hessian[..., index]
        for found, ahead, behind in zip(exact, figures(step), figures(-step), strict=True):
            torch.testing.assert_close(found, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("segments", [1, 2, 7, 45])
@pytest.mark.parametrize("border", [0, 1])
def test_the_elimination_solves_the_whole_chain(segments, border):
    interior, states, generator = 4, 3, torch.Generator().manual_seed(segments)
    own, size = interior + states, interior + 2 * states + border
    roots = torch.randn(2, segments, size, size, generator=generator, dtype=torch.float64)
    blocks, right = roots @ roots.mT + torch.eye(size), roots[..., 0]
    # Copies: [interior, end] are a segment's own, the border is shared, and a start is the end before it.
    copies = torch.zeros(segments, size, segments * own + border, dtype=torch.float64)
    for index in range(segments):
        copies[index, :own, index * own : (index + 1) * own] = torch.eye(own)
        copies[index, own : own + border, segments * own :] = 1
        if index:
            copies[index, -states:, index * own - states : index * own] = torch.eye(states)
    whole = torch.linalg.solve((copies.mT @ blocks @ copies).sum(1), (copies.mT @ right[..., None]).sum(1))
    factors, definite = factorise(blocks.clone(), interior, states)
    assert definite.all()
    torch.testing.assert_close(factors.solve(right), (copies @ whole[:, None])[..., 0])
    blocks[1, -1, own - 1, own - 1] = -1e3
    assert factorise(blocks, interior, states)[1].tolist() == [True, False]


@pytest.mark.parametrize("grid", [Grid(Mesh(), 10, 10), Grid(Mesh.even(6), 2, 2)])
def test_curves_and_start_are_inverses(grid):
    solver, guess = solver_at_guess(CirculantGame(), grid)
    iterate = solver.solve(guess, STIFF)
    again = solver.transcription.start(solver.curves(iterate), solver.scales, 1.0, 1.0)
    assert iterate.converged.all()
    torch.testing.assert_close(again.unknowns, iterate.unknowns, atol=1e-10, rtol=0)
    torch.testing.assert_close(again.multipliers, iterate.estimate, atol=1e-8, rtol=0)


def test_members_that_do_not_wait_for_each_other_take_the_same_steps():
    solver, guess = solver_at_guess(CirculantGame(), Grid(Mesh.even(4), 1, 1))
    together = solver.start(guess, STIFF)
    while together.running.any():
        solver.minimise(together)
        solver.rule(together)
    apart = solver.solve(guess, STIFF)
    assert apart.steps.tolist() == together.steps.tolist()
    torch.testing.assert_close(apart.unknowns, together.unknowns, atol=1e-10, rtol=0)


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
    model = Model(CirculantGame(start=[0.2, 0.3, 0.5]))
    raw = RawSeries(model, Grid(Mesh(), 2, 2), model.horizon)
    unknowns = torch.zeros(1, raw.unknowns, dtype=torch.float64)
    raw.series(unknowns)[0, :, 0] = unknowns.new_tensor([-0.5, 0, 0, -3])
    h = {name: float(value) for name, value in scalar_terms(raw, model.family.centre(), unknowns).items()}
    assert h.pop("cost") == pytest.approx(3 * ((5 / 6) ** 2 + 2 / 9 + 0.2 * 9))
    expected = {"initial": (0.49 + 0.09 + 0.25) / 2, "u1_non_negative": 3, "simplex": 3 * 2.25, "gamma_lower_bound": 12}
    assert h == pytest.approx(dict.fromkeys(h, 0) | expected)
