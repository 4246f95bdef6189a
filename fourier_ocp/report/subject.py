"""What the figures and pages are about."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.law import Law
from fourier_ocp.loop.checking import LoopExaminer
from fourier_ocp.loop.planner import Planner, design_of
from fourier_ocp.members.answers import Answers
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.verify.described import Described


@dataclass(frozen=True)
class Subject(Described):
    atlas: Atlas
    record: dict[str, Any]
    law: Law | None
    solver: MemberSolver | None = None  # where the problem's methods are at hand

    @cached_property
    def answers(self) -> Answers:
        """As the queries give them."""
        return Answers(self.atlas, self.solver)

    @cached_property
    def examiner(self) -> LoopExaminer:
        """Of the run's controller."""
        solver = self.known_solver
        return LoopExaminer(Planner(solver.model, solver.scales, self.atlas), design_of(self, solver.model))

    @property
    def known_solver(self) -> MemberSolver:
        assert self.solver is not None
        return self.solver
