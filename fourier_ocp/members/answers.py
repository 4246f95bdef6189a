"""What a query returns: the surfaces' curves, or in a polished patch what Newton's method makes of them."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.modes import solver_mode
from fourier_ocp.optim.backend import Polisher
from fourier_ocp.optim.implicit import differentiable
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.tuning import POLISH_STEPS


def polishing_solver(solver: MemberSolver, atlas: Atlas, branch: int) -> MemberSolver:
    """On the branch's own grid. Of `solver` only the problem and its scales count."""
    surfaces = atlas.branches[branch]
    grid = solver.on(surfaces.curves(solver.model.tensor(surfaces.basis.family.centre()))).grid
    rule = replace(UpdateRule.aiming_at(surfaces.polish), max_steps=POLISH_STEPS)
    return MemberSolver(solver.model, grid, solver.scales, rule)


class Answers:
    """Without a solver, the surfaces answer everywhere. A member whose polish has failed has an infinite cost."""

    def __init__(self, atlas: Atlas, solver: MemberSolver | None) -> None:
        self.atlas, self.solver = atlas, solver
        self.polishes = solver is not None and any(atlas.polished)
        self._polishers: dict[int, tuple[MemberSolver, Polisher]] = {}
        self._engine = solver and solver.model.engine

    @property
    def is_native(self) -> bool:
        return self.solver is not None and self.solver.model.engine is not None

    def groups(self, members: Tensor) -> Iterator[tuple[Tensor, Curves]]:
        """The rows that share a mesh, and their curves."""
        atlas, rows = self.atlas, torch.arange(len(members), device=members.device)
        if not self.polishes:
            yield from atlas.groups(members)
            return
        patches = atlas.tree.locate(members)
        polished = members.new_tensor(atlas.polished, dtype=torch.bool)[patches]
        for own, curves in atlas.groups(members[~polished]):
            yield rows[~polished][own], curves
        for patch in patches[polished].unique().tolist():
            own, branches = rows[patches == patch], range(*atlas.first_branches[patch : patch + 2].tolist())
            # A rough surface cannot tell which branch is the cheapest.
            found = [self._polished(branch, members[own]) for branch in branches]
            best = torch.stack([curves.cost for curves in found]).argmin(0)
            yield from ((own[best == k], found[k][best == k]) for k in best.unique().tolist())

    def curves(self, members: Tensor) -> Curves:
        if not (self.polishes and len(members)):
            return self.atlas.curves(members)
        return self._polished(0, members) if len(self.atlas.branches) == 1 else Curves.in_order(self.groups(members))

    def polisher(self, branch: int) -> tuple[MemberSolver, Polisher]:
        assert self.solver is not None
        # A check may have replaced the engine.
        if self._engine is not self.solver.model.engine:
            self._polishers, self._engine = {}, self.solver.model.engine
        if branch not in self._polishers:
            own = polishing_solver(self.solver, self.atlas, branch)
            self._polishers[branch] = own, own.polisher(own.polish(), self.atlas, branch)
        return self._polishers[branch]

    def _polished(self, branch: int, members: Tensor) -> Curves:
        solver, polisher = self.polisher(branch)
        if not (members.requires_grad and torch.is_grad_enabled()):
            return polisher.solve(members.detach())[0]
        with solver_mode():
            iterate = solver.polished(self.atlas.branches[branch].curves(members.detach()))
        return differentiable(solver.barrier, iterate, members)
