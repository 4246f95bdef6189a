"""Simulates an answer at some members, and solves each of them again, more finely than the answer is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.report import constraints
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.answers import Answers
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.meshing import breaks_within, coarse_grid, is_cheap, with_breaks
from fourier_ocp.members.nearness import separation
from fourier_ocp.members.oscillation import holding, segments_to_hold, turnings
from fourier_ocp.members.refining import Solved, solved_freely
from fourier_ocp.members.restarts import past_false_minima, rescued
from fourier_ocp.members.rollout import standing_still, steered
from fourier_ocp.members.simulation import Simulation, simulate
from fourier_ocp.members.trials import trials
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import (
    BORDER_NUDGE,
    BRANCH_STEPS,
    BRIEF_STEPS,
    DENSE_INTERVALS,
    DENSE_WORK,
    FEASIBLE,
    FLIGHT_EXACTNESS,
    LEAST_REFERENCE_ORDER,
    MESH_ROUNDS,
    MOST_RIVALS,
    PATCH_SAFETY,
    RANDOM_GUESSES,
    SAME_PATH,
    SHARING_MEMBERS,
    SHARPER,
    STRAIN,
)
from fourier_ocp.verify.described import Described, stored_typical_cost
from fourier_ocp.verify.evidence import Check, Reference
from fourier_ocp.verify.jumps import crossed_jumps
from fourier_ocp.verify.status import SAFETY

PIECE_NUMBERS = 300_000


@dataclass(frozen=True)
class Examiner:
    solver: MemberSolver
    atlas: Atlas
    law: Law | None  # which is flown in place of the atlas
    aim: float
    facts: Facts
    guesses: int = RANDOM_GUESSES  # random ones, for a member that fails
    seed: int = 0
    brief: bool = False  # after a failure, which the reference only has to describe
    closely: bool = True  # whether it looks for narrow features and for jumps, and tests the graph
    sought: bool = False  # whether the members were picked for their large errors, and so stand for no others
    sharpness: float = 1.0  # how many times more exactly than usual it measures
    each: bool = False  # whether every member's figure must be sharp, and not only the worst

    @classmethod
    def of_run(
        cls, solver: MemberSolver, settings: Settings, facts: Facts, atlas: Atlas, law: Law | None, number: int
    ) -> "Examiner":
        """For the run's check with that `number`, whose random draws are its own."""
        guesses, seed = facts.random_guesses(settings), 100_003 * (settings.seed + 1) + 1000 * number
        return cls(solver, atlas, law, settings.aim, facts, guesses, seed, brief=facts.unbounded or facts.network)

    @classmethod
    def of_answer(cls, solver: MemberSolver, answer: Described, aim: float) -> "Examiner":
        """For members that a user asks about."""
        facts = Facts(solver.scales, solver.scales, stored_typical_cost(answer.record), solver.model.horizon)
        return cls(solver, answer.atlas, answer.law, aim, facts, each=True)

    @property
    def model(self) -> Model:
        return self.solver.model

    @property
    def typical_cost(self) -> float:
        return self.facts.typical_cost

    @cached_property
    def answers(self) -> Answers:
        return Answers(self.atlas, self.solver)

    def relative_to(self, found: Check) -> "Examiner":
        return replace(self, facts=replace(self.facts, typical_cost=found.reference.typical_cost))

    def __call__(self, members: Tensor) -> Check:
        found = self._of_members(members)
        # Where only the check's own doubt stands between a member and its bar, it is measured more sharply.
        doubtful, known = ~found.within(self.aim), found.reference
        clear = known.spare * (found.error - known.doubt) > self.aim
        if self.each or self.brief or found.jumps or clear.any() or not doubtful.any():
            return found
        rows = doubtful.nonzero()[:, 0]
        return found.with_rows(rows, replace(self, sharpness=SHARPER)._of_members(members[rows]))

    def _of_members(self, members: Tensor) -> Check:
        rows, parts = zip(*self.plans(members), strict=True)
        found = Check.join([self.of(piece) for part in parts for piece in part.split(self._at_once(part))])
        return found if len(self.atlas.branches) == 1 else self._with_other_branches(found[torch.cat(rows).argsort()])

    def plans(self, members: Tensor, rough: bool = False) -> Iterator[tuple[Tensor, Curves]]:
        """The rows that share a mesh, and the answer there: if `rough`, unpolished. A law's is a rough flight."""
        model, mesh, sizes = self.model, self.solver.grid.mesh, self.solver.scales.state
        if self.law is None:
            yield from (self.atlas if rough else self.answers).groups(members)
        else:
            yield torch.arange(len(members), device=model.device), steered(model, self.law, members, mesh, sizes)

    def _at_once(self, curves: Curves) -> int:
        return max(1, PIECE_NUMBERS // (curves.state[0].numel() + curves.drive[0].numel()))

    def finer_solver(self, curves: Curves, junctions: bool = True) -> MemberSolver:
        """A law has no mesh of its own to be finer than, so that of its lessons serves."""
        solver, model, horizon = self.solver, self.model, curves.horizon
        if self.law is not None and not self.each:
            return solver
        solver = solver if self.law else solver.on(curves)
        grid, needed = solver.grid, segments_to_hold(turnings(model, solver.scales, curves))
        order = max(LEAST_REFERENCE_ORDER, grid.order + max(4, grid.order // 2))
        one_series = len(grid.mesh) == 1 and is_cheap(model, grid) and needed <= order
        if one_series and not (breaks_within(model, horizon) or solver.may_reach_limits(curves)):
            grid = Grid(Mesh(), order, order)
        else:
            grid = coarse_grid(model, horizon) if len(grid.mesh) == 1 or not junctions else grid
            mesh = with_breaks(model, replace(grid.mesh, period=math.inf), horizon)
            grid = holding(Grid(mesh, *[max(grid.order, 1)] * 2), horizon, needed, least_parts=2)
        rule = UpdateRule.aiming_at(
            (min(self.aim, 1e-4) if self.each else self.aim) / 10, self.typical_cost / float(solver.scales.cost)
        )
        return MemberSolver(model, grid, solver.scales, rule)

    def flown(self, curves: Curves, scales: Scales) -> Simulation:
        """A law that fails may blow up, which takes very long to follow."""
        rough = self.law is not None and not self.each
        tolerance = min(self.aim, 1e-2 if rough else 1e-4) / FLIGHT_EXACTNESS / self.sharpness
        model = self.model
        dense = min(DENSE_INTERVALS, math.ceil(DENSE_WORK / len(model.states) ** 2)) * self.closely
        return simulate(model, scales, curves, tolerance, self.typical_cost, dense, self.law, brief=rough)

    def of(self, curves: Curves) -> Check:
        """For members that share a mesh. Those that are not solved with its junctions are solved without."""
        found = self._solved(curves, self.finer_solver(curves), rescues=not curves.mesh.junctions)
        if not curves.mesh.junctions or not len(lost := (~found.reference.trusted).nonzero()[:, 0]):
            return found
        return found.with_rows(lost, self._solved(curves[lost], self.finer_solver(curves, junctions=False)))

    def _solved(self, curves: Curves, solver: MemberSolver, rescues: bool = True) -> Check:
        model, scales, aim, typical = self.model, self.solver.scales, self.aim, self.typical_cost
        simulation, brief = self.flown(curves, scales), self.brief
        # A query would warn of a member whose polish has failed, however well its guess flies.
        simulation = replace(
            simulation, cost=simulation.cost.masked_fill(curves.cost.isinf() & (not self.law), math.inf)
        )
        solver, iterate = solved_freely(solver.with_steps(BRIEF_STEPS) if brief else solver, curves, typical, aim / 10)
        nearest = Solved.of(solver, iterate if brief else rescued(solver, iterate, self.guesses * rescues, self.seed))
        solved = past_false_minima(nearest, typical, aim if self.facts.chatters else aim / 10, self.facts.chatters)
        iterate, optima = solved.iterate, solved.curves
        paths = optima if iterate.converged.all() or self.law else curves
        jumps = crossed_jumps(model, scales, paths) if self.closely or self.law else []
        cost, doubt = self._sharpened(solved, simulation, 0 if brief or jumps else MESH_ROUNDS)
        gained = solver.ranking(iterate) < solver.ranking(nearest.iterate) - solver.margin
        # No solve or simulation sees what float64 loses of a state far from zero.
        unfinished = torch.where(iterate.converged, iterate.gain.abs() * iterate.cost_size / typical, 0)
        doubt = (
            doubt
            + unfinished
            + iterate.rounding
            + (self.law is not None) * min(aim, 1e-2) / FLIGHT_EXACTNESS / self.sharpness
        )
        false = solved.residuals.far_excess(typical, chatters=True) > aim / SAFETY
        # A law's worst members are what it is fitted to, so their errors are level with each other.
        spare, saddles = torch.full_like(cost, 1 if self.sought and self.law else SAFETY), solver.on_saddles(iterate)
        reference = Reference(optima, cost, doubt, iterate.converged, saddles, false, gained, spare, typical)
        # A control that nearly keeps the constraints shows that they can be kept.
        conflicts = self._conflicts(solver, iterate[~iterate.converged & ~(simulation.miss < aim) & rescues])
        return Check(curves, simulation, reference, jumps, conflicts, optima[gained][:MOST_RIVALS].split(1))

    def _conflicts(self, solver: MemberSolver, failed: Iterate) -> list[str]:
        """Those of the member that is farthest from being solved, if neither a penalty nor another guess helps it."""
        if not len(failed := failed[(failed.setbacks > 0) & failed.violation.isfinite()]):
            return []
        worst = failed[failed.violation.argmax()[None]]
        if self.guesses:
            rounds = trials(solver, standing_still(solver.model, worst.members), self.guesses, self.seed)[1]
            if (rounds.violation < FEASIBLE).any():
                return []
        named = constraints(solver.barrier, worst)
        pulls = {name: named[name].multiplier for name in named.keys() - {"dynamics", "initial"}}
        least = max(STRAIN, max(pulls.values(), default=0) / STRAIN)
        return sorted(name for name, pull in pulls.items() if pull > least)

    def _sharpened(self, solved: Solved, simulation: Simulation, rounds: int) -> tuple[Tensor, Tensor]:
        """Each optimal cost and its doubt, which need be no smaller than it takes to measure the worst error."""
        typical, iterate = self.typical_cost, solved.iterate
        cost, doubt = iterate.optimal_cost, torch.where(iterate.converged, solved.residuals.gap(typical), 0)

        def errors(margin: Tensor) -> Tensor:
            found = torch.maximum((simulation.cost - cost).abs() / typical + margin, simulation.miss)
            return torch.where(iterate.converged, found, 0).nan_to_num(nan=math.inf)

        goal, bounds = max(self.aim / 10, float(errors(-doubt).max()) / 5) / self.sharpness, errors(doubt)
        unsure = (doubt > goal).nonzero()[:, 0]
        # Each member's corners want knots of their own, so only a few share a refined mesh.
        size = len(cost) if solved.solver.is_smooth(iterate) else SHARING_MEMBERS
        groups = unsure[bounds[unsure].argsort(descending=True)].split(size) if rounds and len(unsure) else ()
        for number, rows in enumerate(groups):
            if (
                number
                and not self.each
                and (bounds[rows[0]] < self.aim / PATCH_SAFETY or errors(-doubt).max() > self.aim / SAFETY)
            ):
                break
            finer = solved.only(rows).refined(typical, goal, rounds)
            cost[rows], doubt[rows] = finer.iterate.optimal_cost, finer.residuals.gap(typical)
        return cost, doubt

    def _with_other_branches(self, found: Check) -> Check:
        """Each member is also solved from its patch's other branches, and on a border from the answer beyond it."""
        atlas, family, scales = self.atlas, self.model.family, self.solver.scales
        members = family.with_guesses(found.members)
        own, beyond = atlas.branch_of(members), torch.lerp(members, _centres(atlas, members), -2 * BORDER_NUDGE)
        for branches in torch.cat([atlas.branches_at(members)[0], atlas.branch_of(beyond)[:, None]], 1).T:
            others = (branches != own).nonzero()[:, 0]
            for rows, starts in atlas.groups(members[others], branches[others]):
                if (apart := separation(family, starts, found.curves[others[rows]], scales) > SAME_PATH).any():
                    rows, solver = others[rows[apart]], self.solver.on(starts).with_steps(BRANCH_STEPS)
                    iterate = solver.solve(starts[apart])
                    rivals = solver.curves(iterate)
                    new = iterate.converged & (
                        separation(family, rivals, found.reference.curves[rows], scales) > SAME_PATH
                    )
                    found = found.beaten(rows[new], rivals[new], self.aim / 10)
        return found


def _centres(atlas: Atlas, members: Tensor) -> Tensor:
    """Of each member's patch."""
    return torch.cat([region.centre() for region in atlas.regions]).to(members)[atlas.tree.locate(members)]
