"""Members start again from elsewhere, and keep the better result. Training, the check and a law all rescue so."""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.angles import unwrapped, with_aligned_turns
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.members.hamiltonian import sampled_gain
from fourier_ocp.members.nearness import far_apart, from_nearest
from fourier_ocp.members.refining import Solved
from fourier_ocp.members.residuals import sample
from fourier_ocp.members.rollout import flight_of, standing_still
from fourier_ocp.members.trials import credible_costs, rows_of, trials, winners
from fourier_ocp.optim.members import MOVED, WARM, MemberSolver
from fourier_ocp.tuning import FALSE_MINIMA, GAIN_SHARES, PONTRYAGIN_ROUNDS, RESCUED, RESTART_STEPS, SPREADS


def _with_better(solver: MemberSolver, iterate: Iterate, rows: Tensor, rounds: Iterate) -> tuple[Iterate, Tensor]:
    """With the best of `rounds` for the members `rows`, where that is better; and those rows."""
    field = Iterate.join([iterate[rows], rounds])
    ranking = solver.ranking(field).view(-1, len(rows))
    if not (ranking[1:] < ranking[0] - solver.margin).any():
        return iterate, rows[:0]
    best = credible_costs(solver, field, len(rows)).argmin(0)
    gains = ranking[0] > ranking.gather(0, best[None])[0] + solver.margin
    return with_aligned_turns(solver.transcription, iterate.with_rows(rows[gains], field[rows_of(best)[gains]])), rows[
        gains
    ]


def _spread(solver: MemberSolver, iterate: Iterate, donors: Tensor, takers: Tensor) -> Iterate:
    """Each of `takers` restarts from the nearest of `donors`, and those that gain are the next donors."""
    family, restarter = solver.model.family, solver.with_steps(RESTART_STEPS)
    for _ in range(SPREADS):
        if not (len(donors) and len(takers := takers[~torch.isin(takers, donors)])):
            break
        starts = from_nearest(family, solver.curves(iterate[donors]), iterate.members[takers])
        iterate, donors = _with_better(solver, iterate, takers, restarter.solve(starts, MOVED))
    return iterate


def from_afar(solver: MemberSolver, iterate: Iterate, rows: Tensor, count: int, seed: int) -> Iterate:
    """The members `rows` get trials with `count` random guesses, and what they gain spreads to all."""
    model, near = solver.model, solver.curves(iterate[rows])
    # A solve that failed may have ended anywhere.
    start = standing_still(model, iterate.members[rows])
    horizon = torch.where(iterate.converged[rows], near.horizon, model.horizon)
    rough, rounds = trials(
        solver, near if iterate.converged[rows].all() else replace(start, horizon=horizon), count, seed
    )
    if not len(best := winners(rough, rounds, len(rows))):
        return iterate
    found = solver.with_steps(RESTART_STEPS).solve(rough.curves(rounds[best]))
    iterate, gained = _with_better(solver, iterate, rows[best % len(rows)], found)
    return _spread(solver, iterate, gained, torch.arange(len(iterate), device=rows.device))


def rescued(solver: MemberSolver, iterate: Iterate, count: int, seed: int) -> Iterate:
    """Members that failed start again from their solved neighbours; and if `count` allows, a few from afar."""
    if iterate.converged.all() or (iterate := solver.accepting(iterate)).converged.all():
        return iterate
    iterate = _spread(solver, iterate, iterate.converged.nonzero()[:, 0], (~iterate.converged).nonzero()[:, 0])
    if not (count and len(lost := (~iterate.converged).nonzero()[:, 0])):
        return iterate
    return from_afar(solver, iterate, lost[far_apart(solver.model.family, iterate.members[lost], RESCUED)], count, seed)


def _towards_lower_hamiltonian(solver: MemberSolver, curves: Curves) -> Iterate:
    """Rounds of starts: the control with the lowest H at all times, and only where it gains most, flown from there."""
    model, transcription = solver.model, solver.transcription
    points = sample(model, curves, transcription.radau.count).at_nodes
    gain, best = sampled_gain(model, solver.scales, points)
    fractions = transcription.node_fractions(curves.horizon, transcription.shifts_of(curves))

    def flown(one: Curves) -> Tensor:
        """A rough flight, which shows only how the states change."""
        states = flight_of(model, one).curves(model).state_at(fractions)
        return states.unflatten(1, (transcription.segments, -1))

    starts, before, matrix = [], flown(curves), transcription.radau.to_series(curves.mesh.period)
    for share in GAIN_SHARES:
        u = torch.where((gain >= share * gain.amax((1, 2), keepdim=True))[..., None], best, points.u)
        for control, turn in model.angles.items():
            u[..., control] = turn * unwrapped(u[..., control] / turn)
        coefficients = transcription.rule.projection @ u
        start = replace(curves, drive=transcription.to_series(coefficients, transcription.rule.mixing))
        if share:
            start.state = curves.state + transcription.to_series(flown(start) - before, matrix)
        starts.append(solver.start(start, MOVED if share else WARM))
    return Iterate.join(starts)


def past_false_minima(solved: Solved, typical_cost: float, aim: float, chatters: bool) -> Solved:
    """Members that fail Pontryagin's test restart from a lower Hamiltonian. If none gains, this is `solved` itself.

    `chatters` says that such restarts have failed before, so that a gain along an arc takes a chattering control.
    """
    for _ in range(PONTRYAGIN_ROUNDS):
        solver, iterate, found = solved
        excess = torch.where(iterate.converged, found.far_excess(typical_cost, chatters), 0)
        if not len(rows := excess.topk(min(int((excess > aim).sum()), FALSE_MINIMA)).indices):
            break
        rounds = _towards_lower_hamiltonian(solver, solver.curves(iterate[rows]))
        iterate, gained = _with_better(solver, iterate, rows, solver.with_steps(RESTART_STEPS).finish(rounds))
        if not len(gained):
            break
        solved = Solved.of(solver, _spread(solver, iterate, gained, torch.arange(len(iterate), device=rows.device)))
    return solved
