"""What a run has learnt so far."""

from dataclasses import asdict, dataclass, field
from typing import Any

from fourier_ocp.adapt.plan import Orders
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid

# The kinds of stage, in their order. A stage is one solve on one grid.
PILOT = "pilot"  # a few members, the scouts, roughly and from one guess: enough for an easy problem
TRIALS = "trials"  # one or two of them, from many guesses
SCOUTS = "scouts"  # the scouts in earnest, while the mesh is found
FAMILY = "family"  # all training members
PATCHES = "patches"  # those of the new patches that share a mesh
# A feedback law has these, in turns, in place of the last two:
LESSON = "lesson"  # members that it is fitted to
EXAM = "exam"  # members that it is flown from
# The residuals' estimate aims this far below the aim.
HEADROOM = 3.0
ESTIMATED_MEMBERS = 128
# Above this error a surface is no better a start than the nearest member.
POOR = 0.03
# Progress cuts an error to this share.
PROGRESS = 0.7


def falls(errors: list[float], patience: int) -> bool:
    """Whether one of the last `patience` errors made progress."""
    return len(errors) <= patience or min(errors[-patience:]) < PROGRESS * min(errors[:-patience])


@dataclass
class Progress:
    """All that a run knows besides its current stage and its best result. It is plain data, for the checkpoint."""

    orders: dict[str, Any]
    grid: dict[str, Any] = field(default_factory=lambda: asdict(Grid(Mesh(), 1, 1)))
    kind: str = PILOT
    scales: dict[str, Any] = field(default_factory=dict)
    guessed_scales: dict[str, Any] = field(default_factory=dict)
    typical_cost: float = 1.0
    horizon: float = 1.0  # the mean over the members
    breaks: list[float] = field(default_factory=list)
    goal: float = 0.0  # for the error that the residuals estimate
    tried: bool = False  # whether the trials have run
    troubled: bool = False  # whether they showed signs that the problem is not convex
    rugged: bool = False  # whether there are several optima
    unbounded: bool = False
    false_minimum: bool = False  # whether a member fails Pontryagin's test, for all the restarts
    chatters: bool = False  # whether such restarts have failed for a gain along an arc
    feasible: bool = False  # whether an earlier mesh had a solution for all members, with small residuals
    settled: bool = False  # whether the mesh stays as it is, since finer ones failed
    arcs_read: bool = False  # whether junctions have been tried
    kinked: list[str] = field(default_factory=list)  # the methods that have a kink near the solution
    false_trace: str = ""  # how the check found the graph to differ from the methods, if it did
    retries: int = 0  # stages that were repeated because members failed
    rescalings: int = 0
    # The estimated error and the mean cost on each mesh since the last check, or the last change of kind.
    estimates: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)  # one entry for each outer iteration
    stages: list[dict[str, Any]] = field(default_factory=list)  # one for each stage that was checked
    seconds: float = 0.0

    @property
    def current_orders(self) -> Orders:
        return Orders(**self.orders)

    @property
    def current_grid(self) -> Grid:
        return Grid(Mesh(**self.grid["mesh"]), self.grid["M"], self.grid["M_cos"])
