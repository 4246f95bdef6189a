"""What a search hands to the training loop, and what it gets back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.report import Constraint
from fourier_ocp.optim.members import MemberSolver, Style
from fourier_ocp.tuning import PROGRESS


@dataclass(frozen=True)
class Stage:
    """One solve of some members on one grid."""

    title: str
    solver: MemberSolver
    basis: FamilyBasis
    start: Curves
    style: Style | None  # without one, the start is a mere guess
    mend: Callable[[Iterate], Iterate]  # what follows Newton's last epoch
    whole: bool = True  # whether it is one of the few stages for the whole family, which the log and the checkpoint get
    horizon: float = 1.0  # the paper's unit of time
    guess: bool = False  # whether its surfaces are only a first guess

    @property
    def members(self) -> Tensor:
        return self.solver.model.family.with_guesses(self.start.members)


class Trained(Protocol):
    """A stage that the training loop has worked on."""

    stage: Stage
    outer_iterations: int

    def outcome(self) -> Outcome: ...

    def report(self) -> tuple[float, dict[str, Constraint]]: ...

    def answer(self) -> Surfaces: ...

    def member_state(self) -> Iterate | None: ...


def stage_title(grid: Grid, members: int, across: str = "") -> str:
    segments = f" on {len(grid.mesh)} segments" * (len(grid.mesh) > 1)
    return f"M={grid.M}{segments}{across}, {members} member{'s' * (members > 1)}"


def orders_across(N: Sequence[int]) -> str:
    return f"{N[0]} on {len(N)} axes" if len(N) > 12 and len({*N}) == 1 else str(list(N))


def falls(errors: Sequence[float], patience: int) -> bool:
    """Whether one of the last `patience` errors made progress."""
    return len(errors) <= patience or min(errors[-patience:]) < PROGRESS * min(errors[:-patience])
