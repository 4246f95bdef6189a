"""The typed settings of a run. Nothing here imports torch, so that a mistake is reported at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from fourier_ocp.errors import InputError

# An evaluation's defaults: the seed of its members, and the error for which it gives guaranteed orders.
EVALUATION_SEED, TARGET_MSE = 1, 1e-3
# The most members that an evaluation solves, and the most times in a table or a simulation.
MOST_EVALUATED, MOST_TIMES = 100_000, 1_000_000

_PACKAGED = Path(__file__).parent / "configs"
CONFIGS = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[1] / "configs"
OPTIMIZERS = ("newton", "lbfgs", "cg", "gd", "adam")
METHODS = ("spectral", "paper")
ENGINES = ("auto", "native", "torch")
# The deadline of a run that chooses its own mesh or orders, unless search.seconds sets one.
SEARCH_SECONDS = 300.0
# The training members of one patch and of all together, unless search.max_members sets a limit.
MEMBERS_OF_ONE, MEMBERS_OF_ALL = 3000, 20_000


@dataclass
class BasisSettings:
    M: int | None = None
    M_cos: int | None = None
    N: Any = None
    period: float | None = None
    segments: Any = None
    truncation: str = "auto"


@dataclass
class DataSettings:
    batch_size: int = 1024
    grid: Any = None
    points: Any = None


@dataclass
class OptimizerSettings:
    name: str = "newton"
    max_iter: int = 40
    tolerance: float | None = None
    step_size: float | None = None
    history: int = 30


@dataclass
class LagrangianSettings:
    ell: int = 30
    tau: float | None = None
    reduction: float = 0.25
    penalty: float | None = None
    penalty_factor: float = 10.0
    max_penalty: float | None = None
    multiplier: float = 1.0
    multiplier_factor: float = 1.0
    update: str = "textbook"


@dataclass
class SearchSettings:
    M: int = 6
    N: int = 3
    aim: float | None = None
    max_M: int = 64
    max_segments: int = 400
    max_members: int | None = None
    stages: int = 12
    seconds: float | None = None


@dataclass
class ControllerSettings:
    period: float | None = None
    receding: bool = False


@dataclass
class Settings:
    method: str = "spectral"
    tol: float = 1e-4
    feedback: bool = False
    engine: str = "auto"
    polish: Any = "auto"
    seed: int = 0
    starts: int | None = None
    warm_start: str | None = None
    threads: int | None = None
    memory_gb: float | None = None
    progress: bool | None = None
    controller: ControllerSettings = field(default_factory=ControllerSettings)
    basis: BasisSettings = field(default_factory=BasisSettings)
    data: DataSettings = field(default_factory=DataSettings)
    optimizer: OptimizerSettings = field(default_factory=OptimizerSettings)
    al: LagrangianSettings = field(default_factory=LagrangianSettings)
    search: SearchSettings = field(default_factory=SearchSettings)
    trainer: dict[str, Any] = field(default_factory=dict)

    @property
    def aim(self) -> float:
        """The error that the solver and the search for orders work towards."""
        return min(self.tol, self.search.aim or self.tol)

    @property
    def newton(self) -> bool:
        return self.optimizer.name == "newton"

    @property
    def closed_loop(self) -> bool:
        return self.feedback or self.controller.period is not None

    def deadline(self, has_axes: bool) -> float:
        chooses = self.method != "paper" and (self.basis.M is None or (self.basis.N is None and has_axes))
        chooses |= self.closed_loop
        return self.search.seconds or (SEARCH_SECONDS if chooses else math.inf)

    @property
    def most_members(self) -> int:
        return self.search.max_members or MEMBERS_OF_ONE

    @property
    def most_members_in_all(self) -> int:
        return self.search.max_members or MEMBERS_OF_ALL

    @property
    def may_split(self) -> bool:
        """Whether the family may get several patches and branches."""
        return self.newton and self.basis.N is None and self.data.grid is None and self.data.points is None

    @property
    def chooses_mesh(self) -> bool:
        return self.newton and self.basis.segments is None and self.basis.M is None and self.basis.period is None

    @property
    def always_polishes(self) -> bool:
        return str(self.polish).lower() == "true" or self.controller.period is not None

    @property
    def may_polish(self) -> bool:
        """Whether the search may turn to that by itself."""
        return self.polish == "auto" and self.may_split and self.chooses_mesh and not self.feedback


def several_processes(trainer: Mapping[str, Any]) -> bool:
    """Whether the trainer's settings ask for them. Only then do a cluster's ranks count."""
    devices = trainer.get("devices")
    single = devices in (1, "1", None) or (
        isinstance(devices, Sequence) and not isinstance(devices, str) and len(devices) == 1
    )
    return not single or trainer.get("num_nodes") not in (1, None)


def require_whole(key: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{key} must be at most {most:,}, not {value:,}.")


def require_above(key: str, value: Any, limit: float = 0.0) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not limit < float(value) < math.inf:
        raise InputError(f"{key} must be a finite number above {limit:g}, not {value!r}.")


def require_choice(key: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{key} must be one of {', '.join(choices)}, not {value!r}.")


def knot_fractions(segments: list[Any]) -> list[float]:
    """From a list given as `basis.segments`, in which 0 and 1 may be left out."""
    numbers = all(isinstance(knot, Real) and not isinstance(knot, bool) and 0 <= float(knot) <= 1 for knot in segments)
    if not numbers or any(later - earlier < 1e-9 for earlier, later in pairwise(segments)):
        raise InputError(
            "basis.segments must be a count, or a list of fractions of the horizon that rise from 0 to 1, such as "
            f"[0.25, 0.5], not {segments!r}."
        )
    return [0.0, *(float(knot) for knot in segments if 1e-9 <= knot <= 1 - 1e-9), 1.0]


def validate(settings: Settings) -> None:
    def given(*keys: str) -> list[tuple[str, Any]]:
        pairs = []
        for key in keys:
            value: Any = settings
            for name in key.split("."):
                value = getattr(value, name)
            if value is not None:
                pairs += [(key, entry) for entry in (value if isinstance(value, list) else [value])]
        return pairs

    for pair in given(
        "starts", "threads", "basis.M", "basis.N", "data.batch_size", "optimizer.max_iter", "optimizer.history",
        "al.ell", "search.M", "search.N", "search.max_M", "search.max_segments", "search.max_members",
        "search.stages",
    ):  # fmt: skip
        require_whole(*pair)
    for pair in given("seed", "basis.M_cos"):
        require_whole(*pair, least=0)
    if settings.trainer.get("max_epochs") is not None:
        require_whole("trainer.max_epochs", settings.trainer["max_epochs"], least=-1)
    for pair in given("data.grid"):
        require_whole(*pair, least=2)
    for pair in given(
        "tol", "memory_gb", "optimizer.tolerance", "optimizer.step_size", "al.tau", "al.reduction", "al.penalty",
        "al.penalty_factor", "al.max_penalty", "al.multiplier", "al.multiplier_factor", "search.aim", "search.seconds",
        "controller.period",
    ):  # fmt: skip
        require_above(*pair)
    for pair in given("basis.period"):
        require_above(*pair, limit=1.0)
    require_choice("engine", settings.engine, ENGINES)
    if not isinstance(settings.polish, bool):
        require_choice("polish", settings.polish, ("auto", "true", "false"))
    require_choice("method", settings.method, METHODS)
    require_choice("optimizer", settings.optimizer.name, OPTIMIZERS)
    require_choice("basis.truncation", settings.basis.truncation, ("auto", "total", "tensor", "half"))
    require_choice("al.update", settings.al.update, ("textbook", "printed"))

    segments = settings.basis.segments
    if isinstance(segments, list):
        segments = len(knot_fractions(segments)) - 1
    elif segments is not None:
        require_whole("basis.segments, unless it is a list of fractions,", segments)

    paper = settings.method == "paper"
    conflicts = {
        "al.reduction must be at most 1.": settings.al.reduction > 1,
        "al.penalty_factor must be at least 1.": settings.al.penalty_factor < 1,
        "Give data.grid or data.points, not both.": settings.data.grid is not None and settings.data.points is not None,
        "basis.M_cos needs basis.M.": settings.basis.M_cos is not None and settings.basis.M is None,
        "method=paper sums its constraints over all members, which leaves Newton no blocks to work on. "
        "Use optimizer=lbfgs, cg, gd or adam.": paper and settings.optimizer.name == "newton",
        "method=paper needs basis.truncation=tensor or half.": paper and settings.basis.truncation in ("auto", "total"),
        "basis.truncation=half needs method=paper.": not paper and settings.basis.truncation == "half",
        "basis.segments needs the default method and optimizer=newton: the others work on one segment.": (
            segments not in (None, 1) and not settings.newton
        ),
        "feedback=true needs the default method and optimizer=newton.": settings.feedback and not settings.newton,
        "feedback=true fits a law, and controller.period asks for a controller in its place. Choose one.": (
            settings.feedback and settings.controller.period is not None
        ),
        "controller.receding needs controller.period, the time for which each control is held.": (
            settings.controller.receding and settings.controller.period is None
        ),
        "A controller needs the default method and optimizer=newton.": (
            settings.controller.period is not None and not settings.newton
        ),
        "polish=true is for queries in open loop, and feedback=true checks a law in their place. Choose one.": (
            settings.always_polishes and settings.feedback
        ),
        "al.update=printed needs method=paper.": not paper and settings.al.update == "printed",
        "The solver computes in float64: leave trainer.precision at 64-true.": (
            str(settings.trainer.get("precision", "64")) not in ("64", "64-true")
        ),
    }
    for message, broken in conflicts.items():
        if broken:
            raise InputError(message)
