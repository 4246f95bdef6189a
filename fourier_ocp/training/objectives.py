"""What one stage minimises, behind the one interface that the training loop uses."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from fourier_ocp.bases.curves import named
from fourier_ocp.bases.fitting import Fitting
from fourier_ocp.bases.surface import Surface
from fourier_ocp.bases.surfaces import QUANTITIES, Surfaces, fitted
from fourier_ocp.cores import dense_algebra
from fourier_ocp.lagrangian.angles import with_aligned_turns
from fourier_ocp.lagrangian.iterate import Iterate, Outcome, augmented_lagrangian
from fourier_ocp.lagrangian.report import Constraint, constraints
from fourier_ocp.members.cost_surface import with_finer_cost
from fourier_ocp.members.drive import with_drives
from fourier_ocp.members.nearness import filled_in
from fourier_ocp.members.stage import Stage
from fourier_ocp.modes import ordinary
from fourier_ocp.settings import Settings

# What a checkpoint holds of the members.
SAVED = (
    "members", "unknowns", "slacks", "multipliers", "estimate", "duals", "sizes", "row_sizes", "cost_size", "rounding",
    "penalty", "barrier", "residuals", "cost", "gain", "shift", "damping", "steps", "inner_steps", "bent_steps",
    "violation", "setbacks", "outcome",
)  # fmt: skip
# About what a pass over the members takes, for each of their unknowns.
OPERATIONS_EACH = 100
# The module of each quantity.
MODULE_NAMES = {name: {"drive": "control", "shifts": "junctions"}.get(name, name) for name in QUANTITIES}


class Objective(ABC):
    """A Lagrangian of the members' unknowns, and the `surfaces` from which the stage's answer is made."""

    newton = False  # whether Newton's method steps it, or the settings' first-order optimizer

    def __init__(self, stage: Stage, settings: Settings) -> None:
        self.stage, self.settings = stage, settings
        self.solver, self.basis, self.members = stage.solver, stage.basis, stage.members
        self.surfaces = nn.ModuleDict()
        self.outer_iterations = 0

    @abstractmethod
    def lagrangian(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        """The augmented Lagrangian of the members `rows`, as a mean in the cost's units."""

    @abstractmethod
    def update(self, gradient_norm: float) -> None:
        """End an outer iteration. `gradient_norm` is what a first-order optimizer left."""

    @abstractmethod
    def outcome(self) -> Outcome: ...

    @abstractmethod
    def report(self) -> tuple[float, dict[str, Constraint]]:
        """The mean cost, and each constraint by name."""

    @abstractmethod
    def answer(self) -> Surfaces:
        """What the modules hold, in the form of a solution."""

    @abstractmethod
    def state_dict(self) -> dict[str, Tensor]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Tensor], modules: dict[str, Tensor]) -> None: ...

    def member_state(self) -> Iterate | None:
        """Where each member has one of its own."""
        return None

    @property
    def finished(self) -> bool:
        """A law's lessons have a limit on their steps instead."""
        settings, epochs = self.settings, self.settings.trainer.get("max_epochs") or -1
        most = math.inf if settings.feedback else min(settings.al.ell, epochs if epochs > 0 else math.inf)
        return self.outer_iterations >= most or self.outcome() != Outcome.RUNNING

    def batches(self) -> tuple[Tensor, ...]:
        return torch.arange(len(self.members), device=self.members.device).split(self.settings.data.batch_size)


class MemberObjective(Objective):
    """A sum over members, each with its own multipliers."""

    iterate: Iterate

    def member_state(self) -> Iterate:
        return self.iterate

    def outcome(self) -> Outcome:
        present = set(self.iterate.outcome.tolist())
        if Outcome.RUNNING in present:
            return Outcome.RUNNING
        return Outcome(present.pop()) if len(present) == 1 else Outcome.STUCK

    def _shown(self) -> Tensor:
        """[members]: those whose figures mean something. Where a part is solved, that is the part."""
        iterate = self.iterate
        choices = [iterate.converged] * (not (self.stage.whole or iterate.running.any())) + [
            iterate.outcome != Outcome.NON_FINITE
        ]
        return next((chosen for chosen in choices if chosen.any()), ~choices[-1])

    def report(self) -> tuple[float, dict[str, Constraint]]:
        iterate = self.iterate if (shown := self._shown()).all() else self.iterate[shown]
        return float(iterate.cost.mean()), constraints(self.solver.barrier, iterate)

    @cached_property
    def fitting(self) -> Fitting:
        with dense_algebra(len(self.members) * len(self.basis) ** 2):
            return Fitting(self.basis(self.members, in_place=True))

    def fitted_surfaces(self, iterate: Iterate) -> Surfaces:
        """A stage that is finished gets its drives, and if it is smooth a finer cost."""
        solver, model, outcome = self.solver, self.solver.model, self.outcome()
        answers = len(self.basis) > 1 and not self.stage.guess
        driven = answers and outcome != Outcome.RUNNING and self.newton
        curves = filled_in(
            self.basis.family, with_drives(solver, iterate) if driven else solver.curves(iterate), self._shown()
        )
        with dense_algebra(OPERATIONS_EACH * iterate.unknowns.numel()):
            coefficients = fitted(self.fitting, model.family, curves)
        surfaces = Surfaces(self.basis, coefficients, self.basis, curves.mesh, curves.saturation, model.horizon_limits)
        finer = answers and self.stage.whole and outcome == Outcome.CONVERGED and solver.is_smooth(iterate)
        return with_finer_cost(surfaces, solver) if finer else surfaces

    def state_dict(self) -> dict[str, Tensor]:
        return named(self.iterate, SAVED)

    def load_state_dict(self, state: dict[str, Tensor], modules: dict[str, Tensor]) -> None:
        if state["unknowns"].shape != self.iterate.unknowns.shape:
            raise ValueError("the unknowns differ")
        self.take(Iterate(**{name: state[name] for name in SAVED}))

    def take(self, iterate: Iterate) -> None:
        penalty = self.settings.al.penalty
        self.iterate = iterate.with_penalty(penalty) if penalty and not hasattr(self, "iterate") else iterate


class NewtonObjective(MemberObjective):
    """Newton's method steps each member's own unknowns, which are the surfaces' values there.

    The coefficients are fitted to them when they are needed.
    """

    newton = True

    def __init__(self, stage: Stage, settings: Settings) -> None:
        super().__init__(stage, settings)
        assert stage.style is not None
        with ordinary():
            self.unknowns = nn.Parameter(self.members.new_zeros(0))
        self.take(self.solver.start(stage.start, stage.style))

    @ordinary()
    def take(self, iterate: Iterate) -> None:
        """The parameter `unknowns` and the iterate hold the same numbers from here on."""
        self.unknowns.data = iterate.unknowns.clone()
        super().take(replace(iterate, unknowns=self.unknowns.detach()))
        self.last_fit: Surfaces | None = None  # while the members stand where they did

    def lagrangian(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        """Members that have run away are left out of the mean."""
        transcription, iterate = self.solver.transcription, self.iterate
        with dense_algebra(OPERATIONS_EACH * unknowns.numel()):
            cost, residuals = transcription.evaluate(iterate.members[rows], unknowns)
            residuals = residuals + transcription.on_slack_rows(iterate.slacks[rows])
            stiffness = transcription.stiffness(iterate, rows)
            return augmented_lagrangian(cost, residuals, iterate.multipliers[rows], stiffness).nanmean()

    def minimise(self, rows: Tensor) -> None:
        self.last_fit = None
        self.solver.minimise(self.iterate, rows)

    def update(self, gradient_norm: float) -> None:
        self.solver.rule(self.iterate)

    def mend(self) -> None:
        """Once no member runs."""
        if (mended := self.stage.mend(with_aligned_turns(self.solver.transcription, self.iterate))) is not self.iterate:
            self.take(mended)

    def fit(self) -> Surfaces:
        """Carry the members to the modules."""
        if self.last_fit is None:
            self.last_fit = self.fitted_surfaces(self.iterate)
            with ordinary():
                for name, module in MODULE_NAMES.items():
                    if module in self.surfaces:
                        self.surfaces.get_parameter(f"{module}.coefficients").data = self.last_fit.coefficients[
                            name
                        ].clone()
                    else:
                        self.surfaces[module] = Surface(self.last_fit.coefficients[name])
        return self.last_fit

    def answer(self) -> Surfaces:
        surfaces, held = self.fit(), self.surfaces.state_dict()
        return replace(
            surfaces, coefficients={name: held[f"{module}.coefficients"] for name, module in MODULE_NAMES.items()}
        )
