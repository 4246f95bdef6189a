"""Looks for better optima than a check's own: from wide first guesses, and downhill from saddles."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.meshing import coarse_grid
from fourier_ocp.members.nearness import far_apart, separation
from fourier_ocp.members.oscillation import holding, segments_to_hold, turnings
from fourier_ocp.members.refining import Solved
from fourier_ocp.members.rollout import flight_of
from fourier_ocp.members.scaling import guessed_scales, solved_scales
from fourier_ocp.members.trials import raced, rows_of, trials, winners
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.tuning import (
    CHALLENGE_WORK,
    CHALLENGED_MEMBERS,
    DISTINCT,
    FIRST_SEGMENTS,
    HEADROOM,
    JUNCTION_ROUNDS,
    MOST_RANDOM_GUESSES,
    OFF_SADDLE,
    OTHER_PATH,
    RACE_STEPS,
    RANDOM_GUESSES,
    RESTART_STEPS,
    RINGING_WORK,
    ROUGH_EXCESS,
    SADDLE_MEMBERS,
    SADDLE_MOVES,
    SADDLE_SEGMENTS,
    SADDLE_WORK,
    SETTLING,
    SHARING_MEMBERS,
)
from fourier_ocp.verify.evidence import Check
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.samples import member_work


class Challenge(NamedTuple):
    check: Check
    rugged: bool  # whether there are other optima, better or worse


def challenged(examiner: Examiner, found: Check, starts: int | None) -> Challenge:
    """At as many members as the work allows: the worst, any on saddles, and others from all over the family."""
    solver, known = examiner.solver, found.reference.trusted.nonzero()[:, 0]
    if not len(known):
        return Challenge(found, False)
    model, horizons, known = solver.model, found.curves.horizon, known[found.error[known].argsort(descending=True)]
    turning, coarse = turnings(model, solver.scales, found.reference.curves[known]), coarse_grid(model, horizons)
    work = member_work(solver.with_grid(holding(coarse, horizons, segments_to_hold(turning))))
    if work > RINGING_WORK:
        # Only the test for saddles then has a mesh for resonance.
        turning, work = turning[:0], member_work(solver.with_grid(coarse))
    tries = int(CHALLENGE_WORK * (1 + bool(model.family.axes)) / work)
    count = min(max(tries // (RANDOM_GUESSES + 2), 1), CHALLENGED_MEMBERS)
    rows = torch.cat([known[: 1 + count // 8], known[far_apart(model.family, found.members[known], count)]]).unique()
    bent = known[found.reference.saddle[known]][:SADDLE_MEMBERS]
    found = _below_saddles(examiner, found, torch.cat([bent, rows[:: math.ceil(len(rows) / SADDLE_MEMBERS)]]).unique())
    if starts == 1:
        return Challenge(found, bool(found.rivals))
    guesses = starts - 1 if starts else min(max(tries // len(rows) // 2 * 2 - 2, RANDOM_GUESSES), MOST_RANDOM_GUESSES)
    optima = replace(found.reference.curves[rows], cost=found.reference.cost[rows])
    return _with_best(examiner, found, rows, *trials(solver, optima, guesses, examiner.seed + 100, known=turning))


def _below_saddles(examiner: Examiner, found: Check, rows: Tensor) -> Check:
    """The test of second order, on a mesh that holds the plant's oscillations and those of its coefficients."""
    solver, optima, model = examiner.solver, found.reference.curves[rows], examiner.model
    grid, needed = coarse_grid(model, optima.horizon), segments_to_hold(turnings(model, solver.scales, optima))
    traced, chain = model.traced, model.chain
    if traced is None or traced.reads_time or (chain and chain.free and traced.reads_state(chain.stretch + 1)):
        affordable = len(grid.mesh) * SADDLE_WORK / len(rows) / member_work(solver.with_grid(grid))
        needed = max(needed, min(int(affordable), SADDLE_SEGMENTS))
    # What rests at a saddle has no size of its own, and so takes that of a guess.
    moving = guessed_scales(model, flight_of(model, optima), solver.scales.control_reach)
    size = solver.scales.cost.clamp(min=examiner.typical_cost)
    scales = replace(solver.scales.at_least(moving), cost=size)
    rule = UpdateRule.aiming_at(examiner.aim, examiner.typical_cost / float(size))
    fine = MemberSolver(model, holding(grid, optima.horizon, max(needed, 2 * FIRST_SEGMENTS)), scales, rule, RACE_STEPS)
    iterate = fine.with_steps(RACE_STEPS).solve(optima)
    if not (bent := fine.on_saddles(iterate)).any():
        return found
    rounds = fine.start(Curves.join(fine.off_saddles(iterate[bent], SADDLE_MOVES)), OFF_SADDLE)
    return _with_best(examiner, found, rows[bent], fine, raced(fine, rounds, found.reference.cost[rows[bent]])).check


def _with_best(examiner: Examiner, found: Check, rows: Tensor, rough: MemberSolver, rounds: Iterate) -> Challenge:
    """Each member's best other optimum in `rounds` is solved finely. So is a cheaper trial that has not settled."""
    model = rough.model
    typical = examiner.typical_cost
    aim = examiner.aim
    owners = rows.repeat(len(rounds) // len(rows))
    known = replace(found.reference.curves[owners], cost=found.reference.cost[owners])

    def compared(curves: Curves, among: Tensor | slice) -> tuple[Tensor, Tensor]:
        """Whether each is another optimum than the known one, and its excess of cost."""
        excess = ((curves.cost - known.cost[among]) / known.cost[among].abs().clamp(min=typical)).nan_to_num(math.inf)
        apart = separation(model.family, curves, known[among], examiner.solver.scales) > OTHER_PATH
        return apart | (excess < -DISTINCT), excess

    (other, excess), blur = compared(rough.curves(rounds), slice(None)), rough.margin * rounds.cost_size / typical
    rugged = bool((rounds.converged & other & (excess.abs() > DISTINCT + blur)).any())
    gains, rounds_of = (
        torch.where(~rounds.converged & (rounds.violation < SETTLING), -excess, 0).view(-1, len(rows)).max(0)
    )
    best = torch.cat(
        [rows_of(rounds_of)[gains > aim], winners(rough, rounds, len(rows), other & (excess < ROUGH_EXCESS + blur))]
    )
    for group in best.split(SHARING_MEMBERS) if len(best) else ():
        start = rough.curves(rounds[group])
        scales = examiner.solver.scales.at_least(solved_scales(model, start, examiner.solver.scales))
        solver = MemberSolver(model, rough.grid, scales, UpdateRule.aiming_at(aim, typical / float(scales.cost)))
        solved = Solved.of(solver.with_steps(RESTART_STEPS), solver.accepting(solver.solve(start)))
        for _ in range(JUNCTION_ROUNDS):
            # Most turn out to be the known optimum or no better, long before their mesh is fine.
            other, excess = compared(solved.curves, group)
            hopeful = other & (excess - solved.residuals.gap(typical) * solved.iterate.converged < -aim / HEADROOM)
            group, solved = group[hopeful], solved.only(hopeful)
            if not len(group) or solved is (solved := solved.refined(typical, aim / 10, 1)):
                break
        rivals = _confirmed(examiner, solved).split(1) if len(group) else []
        for row, rival in zip(owners[group].tolist(), rivals, strict=True):
            found = found.beaten(rows.new_tensor([row]), rival, aim / 10)
    return Challenge(found, rugged or bool(found.rivals))


def _confirmed(examiner: Examiner, solved: Solved) -> Curves:
    """With the cost that a simulation bears out. Under a law, a true optimum need not hold up in open loop."""
    rivals, typical = solved.curves, examiner.typical_cost
    # The scales of its start may have been far larger, and would excuse any miss.
    scales = examiner.solver.scales.at_least(solved_scales(examiner.model, rivals, examiner.solver.scales))
    flown = replace(examiner, law=None).flown(rivals, scales)
    cost = torch.where(flown.miss <= examiner.aim, torch.maximum(flown.cost, rivals.cost), math.inf)
    if examiner.law:
        sound = solved.iterate.converged & solved.resolved(typical)
        cost = cost.minimum(torch.where(sound, rivals.cost + typical * solved.residuals.gap(typical), math.inf))
    return replace(rivals, cost=cost)
