"""Newton's method from a surface's answer, for chosen members."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.cores import using_cores
from fourier_ocp.errors import ConvergenceWarning, ExtrapolationWarning, InputError
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.meshing import grid_with_breaks
from fourier_ocp.members.nearness import distances
from fourier_ocp.members.refining import Solved, solved_freely
from fourier_ocp.members.tables import extrapolations, reads_tables
from fourier_ocp.modes import own_torch_modes, solver_mode
from fourier_ocp.optim.backend import Polisher
from fourier_ocp.optim.engine import with_true_methods
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.inputs import require_meaningful
from fourier_ocp.settings import require_above
from fourier_ocp.solution.queries import Reply, read_fractions, read_members
from fourier_ocp.solution.solver import KeptSolvers
from fourier_ocp.verify.described import stored_typical_cost
from fourier_ocp.verify.jumps import crossed_jumps
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.result import Result
from fourier_ocp.verify.rivals import challenged
from fourier_ocp.verify.status import Status

# The estimated errors aim at each of these shares of the tolerance in turn, until the check passes.
GOALS, ROUNDS = (0.3, 0.03, 0.003), 10
# For this many members, the native engine is done before threads could be set up.
FEW = 8


@dataclass(eq=False)
class Refined:
    """The answer for the members that were refined, in their order.

    The queries take no members. They may be given all the same, as for a `Solution`, to pick from the refined ones.
    """

    status: list[Status]
    gap: Any  # [members]: the estimated cost gap, or NaN without the check
    miss: Any  # [members]: the scaled miss, likewise
    _curves: Curves
    _family: Family
    _reply: Reply
    _free: bool

    def control(self, t: Any, x0: Any = None, p: Any = None) -> Any:
        """`[members, times, controls]`."""
        return self._along(Curves.control_at, t, x0, p)

    def state(self, t: Any, x0: Any = None, p: Any = None) -> Any:
        """`[members, times, states]`."""
        return self._along(Curves.state_at, t, x0, p)

    def costate(self, t: Any, x0: Any = None, p: Any = None) -> Any:
        """`[members, times, states]`."""
        return self._along(Curves.costate_at, t, x0, p)

    def horizon(self, x0: Any = None, p: Any = None) -> Any:
        """`[members]`: the time from the start to the end."""
        curves, reply = self._pick(x0, p)
        return reply(curves.horizon.clone())

    def design(self, x0: Any = None, p: Any = None) -> Any:
        """`[members, parameters]`, with the chosen values."""
        curves, reply = self._pick(x0, p)
        return reply(curves.members[:, len(self._family.states) :].clone())

    def cost(self, x0: Any = None, p: Any = None) -> Any:
        """`[members]`: the optimal cost."""
        curves, reply = self._pick(x0, p)
        return reply(curves.cost.clone())

    def _along(self, evaluate: Any, t: Any, x0: Any, p: Any) -> Any:
        curves, reply = self._pick(x0, p, t)
        fractions, scalar = read_fractions(t, self._family.start_time, curves.horizon, self._free)
        result = evaluate(curves, fractions)
        return reply(result[:, 0] if scalar else result)

    def _pick(self, x0: Any, p: Any, t: Any = None) -> tuple[Curves, Reply]:
        if x0 is None and p is None:
            return self._curves, replace(self._reply, as_tensor=self._reply.as_tensor or isinstance(t, Tensor))
        members, reply = read_members(self._family, x0, p, t)
        known = self._family.with_guesses(self._curves.members)
        rows = {tuple(member): row for row, member in enumerate(known.tolist())}
        try:
            return self._curves[[rows[tuple(member)] for member in members.tolist()]], reply
        except KeyError as error:
            raise InputError(f"The member {error} was not refined. Ask the solution, or refine it too.") from None


def _refined(
    solver: MemberSolver, start: Curves, atlas: Atlas, record: dict[str, Any], tol: float, checked: bool
) -> tuple[Curves, Tensor]:
    """For members that share a mesh. The figures are [members, 4]: outcome, whether within `tol`, gap and miss."""
    model, scales, typical = solver.model, solver.scales, stored_typical_cost(record)
    gap = miss = torch.full_like(start.cost, torch.nan)
    solver = _for_tolerance(solver, grid_with_breaks(model, solver.on(start).grid, start.horizon), record, tol)
    solver, iterate = solved_freely(solver, start, typical, tol / 10)
    accurate = iterate.converged
    # No mesh makes up for a jump that the path crosses.
    rounds = 0 if checked and crossed_jumps(model, scales, start) else ROUNDS
    # The stored grid suits a smooth solution's other members too, but a corner moves from member to member.
    for share in GOALS if checked else GOALS[: not solver.is_smooth(iterate)]:
        solver, iterate, _ = Solved.of(solver, iterate).refined(typical, share * tol, rounds)
        accurate = iterate.converged
        if checked:
            examiner = Examiner.of_answer(solver, Result(atlas, record), tol)
            evidence = examiner.of(solver.curves(iterate))
            evidence = challenged(examiner, evidence, None).check if record["rugged"] else evidence
            gap, miss, accurate = evidence.gap, evidence.miss, evidence.within(tol)
            if (accurate | ~iterate.converged).all() or evidence.jumps:
                break
            for rival in evidence.rivals:
                rows = distances(model.family, rival.members, evidence.members).argmin(1)
                iterate = iterate.with_rows(rows, solver.solve(rival))
    return solver.curves(iterate), torch.stack([iterate.outcome, accurate, gap, miss], 1)


def _for_tolerance(solver: MemberSolver, grid: Grid, record: dict[str, Any], tol: float) -> MemberSolver:
    share = stored_typical_cost(record) / float(solver.scales.cost)
    return replace(solver, grid=grid, rule=UpdateRule.aiming_at(min(tol, record["aim"]), share))


def _polisher(kept: KeptSolvers, solver: MemberSolver, tol: float) -> Polisher | None:
    """For an answer of one branch, whose mesh suits all its members as it is."""
    model = solver.model
    # A check may have replaced the engine since the last call.
    key, (last_key, polisher) = (model, model.engine, tol), kept.last_polisher
    if key != last_key:
        plain = len(kept.atlas.branches) == 1 and not kept.atlas.branches[0].mesh.held
        plain &= not (model.breaks and model.free) and not reads_tables(model)
        plain = plain and grid_with_breaks(model, solver.grid, model.tensor([model.horizon])) == solver.grid
        solver = _for_tolerance(solver, solver.grid, kept.record, tol)
        polisher = solver.polisher(kept.atlas) if plain else None
        kept.last_polisher = key, polisher
    return polisher


def refine(kept: KeptSolvers, members: Tensor, reply: Reply, tol: float | None, checked: bool) -> Refined:
    atlas, record = kept.atlas, kept.record
    tol = record["metrics"]["tol"] / 10 if tol is None else tol
    require_above("tol", tol)
    if not (count := members.shape[0]):
        raise InputError("There are no members to refine.")
    solver = kept.on(members.device)
    if not checked and (polish := _polisher(kept, solver, tol)) is not None:
        with nullcontext() if solver.model.engine and count <= FEW else _solving():
            curves, settled = polish(members)
        if settled:
            gap, miss = reply.unknown(curves.cost), reply.unknown(curves.cost)
            return Refined([Status.CONVERGED] * count, gap, miss, curves, atlas.family, reply, atlas.free)
    return with_true_methods(solver.model, "auto", partial(_refine, solver, kept, members, reply, tol, checked))


@contextmanager
def _solving() -> Iterator[None]:
    with own_torch_modes(), solver_mode(), using_cores():
        yield


@own_torch_modes()
def _refine(
    solver: MemberSolver, kept: KeptSolvers, members: Tensor, reply: Reply, tol: float, checked: bool
) -> Refined:
    atlas, record, family, members = kept.atlas, kept.record, kept.atlas.family, members.clone()
    # Newton needs no surface to be right, so a member outside the family only starts from the nearest one inside.
    require_meaningful(family, members)
    low, high = members.new_tensor([family.low, family.high])
    with solver_mode(), using_cores():
        groups = list(atlas.groups(members.clamp(low, high)))
        found = [
            _refined(solver, start.moved_to(family, members[rows]), atlas, record, tol, checked)
            for rows, start in groups
        ]
    order = torch.cat([rows for rows, _ in groups]).argsort()
    curves = Curves.stack([part for part, _ in found])[order]
    outcome, accurate, gap, miss = torch.cat([figures for _, figures in found])[order].unbind(1)

    names = {Outcome.NON_FINITE: Status.DIVERGED, Outcome.CONVERGED: Status.INACCURATE}
    status = [
        Status.CONVERGED if good and end == Outcome.CONVERGED else names.get(end, Status.NOT_CONVERGED)
        for good, end in zip(accurate.tolist(), outcome.tolist(), strict=True)
    ]
    if failed := [row for row, entry in enumerate(status) if entry != Status.CONVERGED]:
        warnings.warn(
            f"{len(failed)} of {len(status)} refined members are not within tol={tol:g}; the first is "
            f"{status[failed[0]]} at {family.describe(members[failed[0]])}. See `status`, `gap` and `miss`.",
            ConvergenceWarning,
            stacklevel=6,
        )
    for sentence in extrapolations(solver.model, curves, tol):
        warnings.warn(sentence, ExtrapolationWarning, stacklevel=6)
    return Refined(status, reply(gap), reply(miss), curves, family, reply, atlas.free)
