"""What a run has learnt so far, and the solver that follows from it."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.lagrangian.multipliers import UpdateRule
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.solver.members import MemberSolver, rule_for
from fourier_ocp.solver.survey import Survey
from fourier_ocp.training.plan import Orders

# A large penalty slows first-order optimizers down more than it helps them.
MAX_PENALTIES = {"lbfgs": 3e3, "cg": 3e3, "gd": 1e2, "adam": 1e2}
SHARPENING, MOST_SHARPENING = 2.5, 30.0


@dataclass
class Progress:
    """All that a run knows besides its module. It is plain data, and goes into the checkpoint."""

    orders: dict[str, Any]
    scales: dict[str, Any] = field(default_factory=dict)
    constrained: bool = False
    rugged: bool = False
    sharpening: float = 1.0  # what the rounding of bounds has been divided by
    reaches_path_limits: bool = False
    backoff: float = 0.0  # by how many scales the inequalities are tightened, to leave room for the fit's error
    wary: bool = False  # whether the survey has been told to distrust its first answer
    history: list[dict[str, Any]] = field(default_factory=list)  # one entry for each outer iteration
    stages: list[dict[str, Any]] = field(default_factory=list)  # one for each stage that was checked
    seconds: float = 0.0
    best: Tensor | None = None  # the best earlier stage's solution file, as bytes

    def learn_from_survey(self, survey: Survey) -> None:
        self.scales, self.constrained = survey.scales.as_lists(), survey.constrained
        self.rugged, self.reaches_path_limits = survey.rugged, survey.reaches_path_limits

    def learn_from_last_stage(self, aim: float, raises_M: bool) -> None:
        """Lower the errors that no order would: those of the rounded bounds, and of breaches between the nodes."""
        last = self.stages[-1]
        if last["outcome"] == "converged" and last["path_miss"] > aim / 3:
            if self.reaches_path_limits and last["path_miss"] > last["gap"]:
                self.backoff = min(self.backoff + (last["path_miss"] - last["gap"]) / 2, 2 * aim)
            self.reaches_path_limits = True
        if raises_M and last["held_back"]:
            self.sharpening = min(SHARPENING * self.sharpening, MOST_SHARPENING)

    def solver(self, model: Model, settings: Settings, workers: int) -> MemberSolver:
        orders, newton = Orders(**self.orders), settings.optimizer.name == "newton"
        solver = MemberSolver(
            model,
            Scales.from_lists(model, self.scales),
            orders.M,
            orders.M_cos,
            settings.basis.period or DEFAULT_PERIOD,
            self.constrained,
            self._rule(settings),
            workers,
            reaches_path_limits=self.reaches_path_limits,
            backoff=self.backoff,
        )
        return replace(solver, max_iter=settings.optimizer.max_iter) if newton else solver

    def _rule(self, settings: Settings) -> UpdateRule:
        al, rule = settings.al, rule_for(settings.aim)
        if settings.optimizer.name == "newton":
            rule = replace(rule, decrement=settings.optimizer.tolerance or rule.decrement)
        else:
            # Each digit costs these optimizers as much as the first.
            loose = 1e-2 * settings.aim
            rule = replace(rule, tolerance=loose, decrement=loose, max_penalty=MAX_PENALTIES[settings.optimizer.name])
        return replace(
            rule,
            tolerance=al.tau or rule.tolerance,
            smoothing=rule.smoothing / self.sharpening,
            reduction=al.reduction,
            penalty_factor=al.penalty_factor,
            max_penalty=al.max_penalty or max(rule.max_penalty, al.penalty or 0),
        )
