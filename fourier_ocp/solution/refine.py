"""Newton's method from a surface's answer, for chosen members."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.cores import using_cores
from fourier_ocp.errors import ConvergenceWarning, ExtrapolationWarning, InputError
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.answers import Answers
from fourier_ocp.members.meshing import grid_with_breaks
from fourier_ocp.members.nearness import distances
from fourier_ocp.members.refining import Solved, solved_freely
from fourier_ocp.members.tables import extrapolations, reads_tables
from fourier_ocp.modes import own_torch_modes, solver_mode
from fourier_ocp.optim.backend import Polisher
from fourier_ocp.optim.engine import with_true_methods
from fourier_ocp.optim.implicit import differentiable
from fourier_ocp.optim.members import MOVED, SMOOTH, STIFF, MemberSolver
from fourier_ocp.problems.inputs import require_meaningful
from fourier_ocp.settings import require_above
from fourier_ocp.solution.curve_queries import FEW
from fourier_ocp.solution.other import OtherProblem
from fourier_ocp.solution.queries import Reply
from fourier_ocp.solution.refined import Refined
from fourier_ocp.solution.solver import KeptSolvers
from fourier_ocp.verify.described import stored_typical_cost
from fourier_ocp.verify.jumps import crossed_jumps
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.result import Result
from fourier_ocp.verify.rivals import challenged
from fourier_ocp.verify.status import Status
from fourier_ocp.verify.verdict import check_summary

# The estimated errors aim at each of these shares of the tolerance in turn, until the check passes.
GOALS, ROUNDS = (0.3, 0.03, 0.003), 10
# Another problem is solved again in new scales if its costs differ from the solution's by this factor.
OTHER_COSTS = 3.0
CAUSES = {
    Status.INACCURATE: "It was solved, but its simulation does not bear that out to within tol.",
    Status.NOT_CONVERGED: "Newton's method did not finish: the member may have no solution, or lie too far away.",
    Status.DIVERGED: "Its values ran away: a method may be undefined there, or the cost may have no minimum.",
}


class Group(NamedTuple):
    """Refined members that share a mesh."""

    rows: Tensor
    solver: MemberSolver
    iterate: Iterate
    figures: Tensor  # [members, 3]: whether within `tol`, gap and miss


def _refined(solver: MemberSolver, rows: Tensor, start: Curves, answer: Result, tol: float, checked: bool) -> Group:
    model, scales, typical = solver.model, solver.scales, stored_typical_cost(answer.record)
    gap = miss = torch.full_like(start.cost, torch.nan)
    solver = _for_tolerance(solver, grid_with_breaks(model, solver.grid, start.horizon), answer.record, tol)
    solver, iterate = solved_freely(solver, start, typical, tol / 10)
    for style in (MOVED, STIFF):
        if len(failed := (~iterate.converged).nonzero()[:, 0]):
            again = solver.solve(start[failed], style)
            iterate = iterate.with_rows(failed[again.converged], again[again.converged])
    accurate = iterate.converged
    # No mesh makes up for a jump that the path crosses.
    rounds = 0 if checked and crossed_jumps(model, scales, start) else ROUNDS
    # The stored grid suits a smooth solution's other members too, but a corner moves from member to member.
    trusts_grid = solver.is_smooth(iterate) and not answer.record.get("other") and not any(answer.atlas.polished)
    for share in GOALS if checked else GOALS[: not trusts_grid]:
        solver, iterate, _ = Solved.of(solver, iterate).refined(typical, share * tol, rounds)
        accurate = iterate.converged
        if checked:
            examiner = Examiner.of_answer(solver, answer, tol)
            evidence = examiner.of(solver.curves(iterate))
            evidence = challenged(examiner, evidence, None).check if answer.record["rugged"] else evidence
            gap, miss, accurate = evidence.gap, evidence.miss, evidence.within(tol)
            if (accurate | ~iterate.converged).all() or evidence.jumps:
                break
            for rival in evidence.rivals:
                beaten = distances(model.family, rival.members, evidence.members).argmin(1)
                iterate = iterate.with_rows(beaten, solver.solve(rival))
    return Group(rows, solver, solver.settled(iterate), torch.stack([accurate, gap, miss], 1))


def _for_tolerance(solver: MemberSolver, grid: Grid, record: dict[str, Any], tol: float) -> MemberSolver:
    share = stored_typical_cost(record) / float(solver.scales.cost)
    return replace(solver, grid=grid, rule=UpdateRule.aiming_at(min(tol, record["aim"]), share))


def _polisher(kept: KeptSolvers, solver: MemberSolver, tol: float) -> Polisher | None:
    """For an answer of one branch, whose mesh suits all its members as it is."""
    model = solver.model
    # A check may have replaced the engine since the last call.
    key, (last_key, polisher) = (model, model.engine, tol), kept.last_polisher
    if key != last_key:
        plain = len(kept.atlas.branches) == 1 and not (kept.atlas.branches[0].mesh.held or any(kept.atlas.polished))
        plain &= not (model.breaks and model.free) and not reads_tables(model)
        plain = plain and grid_with_breaks(model, solver.grid, model.tensor([model.horizon])) == solver.grid
        solver = _for_tolerance(solver, solver.grid, kept.record, tol)
        polisher = solver.polisher(solver.polish([SMOOTH], last_steps=0), kept.atlas) if plain else None
        kept.last_polisher = key, polisher
    return polisher


def _tolerance(record: dict[str, Any], members: Tensor, tol: float | None) -> float:
    tol = record["metrics"]["tol"] / 10 if tol is None else tol
    require_above("tol", tol)
    if not members.shape[0]:
        raise InputError("There are no members to refine.")
    return tol


def refine(kept: KeptSolvers, members: Tensor, reply: Reply, tol: float | None, checked: bool) -> Refined:
    atlas, record, tol, count = kept.atlas, kept.record, _tolerance(kept.record, members, tol), members.shape[0]
    solver, tracked = kept.on(members.device), members.requires_grad and torch.is_grad_enabled()
    if not (checked or tracked) and (polish := _polisher(kept, solver, tol)) is not None:
        with nullcontext() if solver.model.engine and count <= FEW else _solving():
            curves, settled = polish.solve(members.detach() if reply.as_tensor else members)
        if settled:
            figures = reply.unknown(curves.cost), reply.unknown(curves.cost), _message(count, None)
            return Refined([Status.CONVERGED] * count, *figures, curves, reply, solver, atlas, record)
    # Newton needs no surface to be right, so a member outside the family only starts from the nearest one inside.
    require_meaningful(atlas.family, members)

    def groups() -> list[Group]:
        plain, answer = members.detach().clone(), Result(atlas, record)
        starts = Answers(atlas, solver).groups(plain.clamp(*plain.new_tensor([atlas.family.low, atlas.family.high])))
        return [
            _refined(solver.on(start), rows, start.moved_to(atlas.family, plain[rows]), answer, tol, checked)
            for rows, start in starts
        ]

    return _answer(solver, atlas, record, groups, members, [] if tracked else None, reply, tol, checked)


def refine_other(other: OtherProblem, members: Tensor, reply: Reply, tol: float | None, checked: bool) -> Refined:
    solver, tol, model = other.solver, _tolerance(other.record, members, tol), other.solver.model
    require_meaningful(model.family, members)
    leaves = other.leaves() if torch.is_grad_enabled() else []
    tracked = bool(leaves) or (members.requires_grad and torch.is_grad_enabled())

    def groups() -> list[Group]:
        start = other.start(members.detach().clone())
        record: dict[str, Any] = other.record | {"other": True}
        rows = torch.arange(len(members), device=members.device)
        group = _refined(solver, rows, start, Result(other.atlas, record), tol, checked)
        if not (solved := group.iterate.converged).any():
            return [group]
        # Other weights may make all costs far smaller or larger, and a gap is a share of these costs.
        start = group.solver.curves(group.iterate)
        own = float(start.cost[solved].abs().mean())
        stored = float(other.start(start.members).cost[solved].abs().mean())
        if not stored or 1 / OTHER_COSTS < (ratio := own / stored) < OTHER_COSTS or not own:
            return [group]
        record["metrics"] = record["metrics"] | {"typical_cost": ratio * stored_typical_cost(record)}
        rescaled = replace(group.solver, scales=replace(solver.scales, cost=ratio * solver.scales.cost))
        return [_refined(rescaled, rows, start, Result(other.atlas, record), tol, checked)]

    return _answer(solver, other.atlas, other.record, groups, members, leaves if tracked else None, reply, tol, checked)


@contextmanager
def _solving() -> Iterator[None]:
    with own_torch_modes(), solver_mode(), using_cores():
        yield


def _answer(
    solver: MemberSolver,
    atlas: Atlas,
    record: dict[str, Any],
    solve: Callable[[], list[Group]],
    members: Tensor,
    weights: list[Tensor] | None,
    reply: Reply,
    tol: float,
    checked: bool,
) -> Refined:
    """With a list of `weights`, the answer is differentiable in those and in the members."""
    with _solving():
        groups = with_true_methods(solver.model, "auto", solve)
    with own_torch_modes(), torch.set_grad_enabled(weights is not None):
        curves = Curves.in_order(
            (
                rows,
                own.curves(iterate)
                if weights is None
                else differentiable(own.barrier, iterate, members[rows.clone()], weights),
            )
            for rows, own, iterate, _ in groups
        )
        figures = torch.cat([torch.cat([group.iterate.outcome[:, None], group.figures], 1) for group in groups])
        outcome, accurate, gap, miss = figures[torch.cat([group.rows for group in groups]).argsort()].unbind(1)
        sentences = extrapolations(solver.model, curves.map(Tensor.detach), tol)
    names = {Outcome.NON_FINITE: Status.DIVERGED, Outcome.CONVERGED: Status.INACCURATE}
    status = [
        Status.CONVERGED if good and end == Outcome.CONVERGED else names.get(end, Status.NOT_CONVERGED)
        for good, end in zip(accurate.tolist(), outcome.tolist(), strict=True)
    ]
    message = _message(len(status), (tol, float(gap.max()), float(miss.max())) if checked else None)
    if failed := [row for row, entry in enumerate(status) if entry != Status.CONVERGED]:
        first = status[failed[0]]
        message = (
            f"{len(failed)} of {len(status)} refined members are not within tol={tol:g}; the first is {first} at "
            f"{solver.model.family.describe(members[failed[0]])}. {CAUSES[first]} See `status`, `gap` and `miss`."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    for sentence in sentences:
        warnings.warn(sentence, ExtrapolationWarning, stacklevel=4)
    return Refined(
        status, reply(gap), reply(miss), "\n".join([message, *sentences]), curves, reply, solver, atlas, record
    )


def _message(count: int, check: tuple[float, float, float] | None) -> str:
    """For members that have all converged."""
    solved = f"Newton's method converged for {'the member' if count == 1 else f'all {count:,} members'}."
    if check is None:
        return f"{solved} Without the check, nothing was simulated."
    return f"{solved} {check_summary(*check)}"
