"""A rough solve of a few members before training. It yields the scales, the first guess and the problem's character."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.family import FamilyBasis, count_functions
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.lagrangian.multipliers import Iterate, Outcome, UpdateRule
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.model import Model
from fourier_ocp.solver.guess import first_guess, resting_control
from fourier_ocp.solver.members import SPURIOUS, MemberSolver
from fourier_ocp.solver.restarts import fresh_solves, from_nearest, keep_better, spread_best, varied_solves
from fourier_ocp.solver.scaling import guessed_scales, nearly_linear, solved_scales

ROUGH = UpdateRule(tolerance=3e-4, smoothing=1e-3, decrement=1e-4)
# A first guess need be no better than its interpolation.
ROUGHEST, FIRST_PENALTY = replace(ROUGH, tolerance=2e-2, decrement=1e-2), 2e3
TRIALS, SEARCH_ORDER, RESCALINGS = 10, 9, 4
# A solution this many guessed scales away is suspect.
FAR = 10.0
# Inequalities that stay this many scales from their limits are left out until a member breaks one.
CLEARANCE = 0.05
# More shifted steps than this, for any member, mark a problem that may have several optima.
BENT_STEPS = 3


@dataclass
class Survey:
    scales: Scales
    guess: Curves  # before any solving
    curves: Curves  # of the members that were solved, or the best attempts if none was
    basis: FamilyBasis | None  # interpolates `curves`, where they surely lie on one branch
    constrained: bool  # whether an inequality may be reached
    rugged: bool  # whether there may be several optima
    solved: bool
    reaches_path_limits: bool = False

    def start(self, model: Model, members: Tensor) -> Curves:
        if self.basis is None:
            return from_nearest(model.family, self.curves, members)
        known = self.basis(self.curves.members)
        weights = self.basis(members) @ torch.linalg.solve_ex(known.T @ known, known.T).result
        return replace(self.curves.map(lambda tensor: torch.tensordot(weights, tensor, 1)), members=members)


def _survey_basis(model: Model, functions: int) -> FamilyBasis:
    axes = len(model.family.axes)
    degree = max(d for d in (1, 2, 3, 4) if d == 1 or count_functions([d] * axes, False) <= max(functions / 6, 10))
    return FamilyBasis.of(model.family, [degree] * axes)


def survey(model: Model, M: int, functions: int, starts: int | None, seed: int, workers: int, wary: bool) -> Survey:
    """`M` and `functions` are the size of the training that follows.

    Other starts are tried if the first solve was troubled or `wary` is set, unless `starts` says how many to use.
    """
    basis = _survey_basis(model, min(functions, 500))
    members = matched_members(basis)
    if model.family.axes:
        # The last member is the one that is probed, and so should be typical.
        typical = torch.lerp(model.family.centre(), model.family.sample(1, torch.Generator().manual_seed(0)), 0.8)
        members = torch.cat([members, typical])
    rollout, control_sizes, reach = first_guess(model, model.tensor(members))
    scales = guessed_scales(model, rollout, control_sizes, reach)
    guess = rollout.curves(model, len(scales.terminal))

    order = max(4, min(4 + 2 * (M - 4) // 3, 16))
    rest = resting_control(model)
    near_bounds = ((rest - model.control_low).minimum(model.control_high - rest) <= control_sizes / 3).any()
    solver = MemberSolver(model, scales, order, order, DEFAULT_PERIOD, bool(near_bounds), ROUGH, workers, max_steps=120)
    optional = model.has_inequalities and not solver.constrained
    first = replace(solver, max_iter=20, max_steps=20) if optional else solver
    iterate = first.start(guess, cold=True)
    if not solver.constrained:
        first = replace(first, rule=ROUGHEST)
        iterate.penalty.fill_(FIRST_PENALTY)
    first.finish(iterate)
    if optional and not solver.solved(iterate).all():
        solver = replace(solver, constrained=True)
        iterate = solver.solve(guess, cold=True)

    far = solver.transcription.series(iterate.unknowns)[:, : len(model.states)].abs().max() > FAR
    troubled = (
        wary
        or bool(model.angles)
        or not iterate.converged.all()
        or int(iterate.bent_steps.max()) > BENT_STEPS
        or bool(far)
    )
    rugged = False
    if starts != 1 and (troubled or starts):
        solver, iterate, rugged = _search(solver, iterate, guess, starts, seed)
    solved = solver.solved(iterate)
    if not solved.any():
        finite = iterate.merit.isfinite() & (iterate.unknowns.abs().amax(1) < 1e6)
        curves = solver.curves(iterate[finite]) if finite.any() else guess
        return Survey(scales, guess, curves, None, model.has_inequalities, True, False)
    solver, curves = _rescaled(solver, solver.curves(iterate[solved]))
    smooth = len(curves) == len(members) and not rugged
    start = solver.start(curves, cold=False)
    on_path_limit = bool(
        (solver.transcription.value(start, start.unknowns).inequalities[..., 1:-1] > -CLEARANCE / 5).any()
    )
    constrained = _reaches_limits(solver, curves)
    return Survey(solver.scales, guess, curves, basis if smooth else None, constrained, rugged, True, on_path_limit)


def _rescaled(solver: MemberSolver, curves: Curves) -> tuple[MemberSolver, Curves]:
    """The solver in the scales of `curves`. The rounding of bounds depends on those, so it may have to solve again."""
    for _ in range(RESCALINGS):
        before = solver.scales
        solver = replace(solver, scales=solved_scales(solver.model, curves, before))
        ratios = torch.cat([solver.scales.control / before.control, (solver.scales.cost / before.cost)[None]])
        ratios = torch.cat([ratios, (solver.scales.leverage / before.leverage)[nearly_linear(solver.scales)].sqrt()])
        if not solver.transcription.clipped or ratios.log().abs().max() < 0.7:
            break
        # The curvature that a linear control is lent can make the rough solution quite unlike the true one.
        sharper = replace(ROUGH, smoothing=ROUGH.smoothing / 10) if nearly_linear(solver.scales).any() else ROUGH
        solver = replace(solver, rule=sharper)
        iterate = solver.solve(curves)
        if not iterate.converged.any():
            break
        curves = solver.curves(iterate[iterate.converged])
    return solver, curves


def _reaches_limits(solver: MemberSolver, curves: Curves) -> bool:
    if not solver.constrained:
        return False
    free = replace(solver, constrained=False)
    # Without its bounds, a control that enters linearly would have no optimum.
    linear = solver.transcription.bounded & nearly_linear(solver.scales)
    return bool(linear.any() or free.transcription.breaches(free.start(curves, cold=False), CLEARANCE).any())


def _search(
    first: MemberSolver, iterate: Iterate, guess: Curves, starts: int | None, seed: int
) -> tuple[MemberSolver, Iterate, bool]:
    """Try other starts, in the scales of whatever has been found so far. Also says whether they disagreed."""
    model, rows = first.model, torch.arange(len(iterate), device=iterate.members.device)
    # Each trial costs a whole solve, so only a few members try, and pass on what they find.
    scouts = rows[torch.linspace(len(rows) - 1, 0, min(len(rows), 3)).long()]
    # Too few functions would rank the optima wrongly.
    solver, curves = first.at_order(max(first.M, SEARCH_ORDER)), first.curves(iterate)
    usable = iterate.converged if iterate.converged.any() else iterate.violation < 0.3
    if (usable & (iterate.cost < -SPURIOUS)).any():
        usable = usable & ~(first.spurious(iterate) & (iterate.cost < -SPURIOUS))
    if usable.any():
        solver = replace(solver, scales=solved_scales(model, curves[usable], solver.scales))
    iterate = solver.start(curves, cold=False)
    iterate.outcome[~usable] = Outcome.STUCK
    solver.finish(iterate)

    rugged, count = False, max(TRIALS // len(scouts), 5) if starts is None else starts
    for attempt in range(3):
        trials = fresh_solves(solver, iterate.members[scouts], count, seed + attempt)
        if not attempt:
            trials = Iterate.join([varied_solves(solver, guess[scouts.repeat(2)], 2), trials])
        costs = solver.ranking(Iterate.join([iterate[scouts], trials])).view(-1, len(scouts))
        keep_better(solver, iterate, scouts, trials)
        rugged |= bool((costs.isfinite() & (costs > solver.ranking(iterate[scouts]) + solver.margin)).any())
        if not iterate.converged.any():
            if attempt == 2:
                break
            # The sizes of the controls, and with them that of the cost, may be far too small.
            scales = replace(solver.scales, control=solver.scales.control * 10, cost=solver.scales.cost * 100)
            solver = replace(solver, scales=scales)
            iterate = solver.solve(guess, cold=True)
        elif rugged and not attempt and starts is None:
            # Where there are two optima there may be more.
            count *= 2
        else:
            break
    spread_best(solver, iterate, rows[~torch.isin(rows, scouts)], scouts[solver.solved(iterate[scouts])])
    spread_best(solver, iterate, rows if rugged else rows[~solver.solved(iterate)])
    return solver, iterate, rugged
