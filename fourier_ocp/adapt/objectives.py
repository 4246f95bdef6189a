"""What one stage minimises, behind the one interface that the training loop uses."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor, nn

from fourier_ocp.adapt.angles import align_turns
from fourier_ocp.adapt.cost_surface import with_finer_cost
from fourier_ocp.adapt.drive import with_drives
from fourier_ocp.adapt.restarts import filled_in
from fourier_ocp.bases.curves import Curves, named
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.fitting import Fitting
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.surface import Surface
from fourier_ocp.bases.surfaces import QUANTITIES, Surfaces, fitted
from fourier_ocp.cores import dense_algebra
from fourier_ocp.lagrangian.iterate import Iterate, Outcome, augmented_lagrangian
from fourier_ocp.lagrangian.report import Constraint, constraints
from fourier_ocp.modes import ordinary
from fourier_ocp.optim.members import MemberSolver, Style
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

    def __init__(self, solver: MemberSolver, basis: FamilyBasis, members: Tensor, settings: Settings) -> None:
        self.solver, self.basis, self.members, self.settings = solver, basis, members, settings
        self.surfaces = nn.ModuleDict()
        self.outer_iterations = 0
        self.most_outer_iterations = math.inf

    @abstractmethod
    def begin(self, curves: Curves, style: Style | None) -> None:
        """Set the unknowns and multipliers for a start at `curves`. Without a `style` they are a mere guess."""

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
    def load_state_dict(self, state: dict[str, Tensor]) -> None: ...

    @property
    def finished(self) -> bool:
        return self.outer_iterations >= self.most_outer_iterations or self.outcome() != Outcome.RUNNING

    def batches(self) -> tuple[Tensor, ...]:
        return torch.arange(len(self.members), device=self.members.device).split(self.settings.data.batch_size)


class MemberObjective(Objective):
    """A sum over members, each with its own multipliers.

    Newton's method steps each member's own unknowns, which are the surfaces' values there. The coefficients are fitted
    to them when they are needed.
    """

    iterate: Iterate
    newton = True

    def __init__(self, solver: MemberSolver, basis: FamilyBasis, members: Tensor, settings: Settings) -> None:
        super().__init__(solver, basis, members, settings)
        self.transcription, self.cost_basis = solver.transcription, basis
        self.fitted = False  # whether the surfaces are those of the members as they stand

    @cached_property
    def family_values(self) -> Tensor:
        """[members, family functions]."""
        with dense_algebra(len(self.members) * len(self.basis) ** 2):
            return self.basis(self.members, in_place=True)

    @cached_property
    def fitting(self) -> Fitting:
        return Fitting(self.family_values)

    def begin(self, curves: Curves, style: Style | None) -> None:
        assert style is not None
        self.take(self.solver.start(curves, style))

    @ordinary()
    def take(self, iterate: Iterate) -> None:
        """The parameter `unknowns` and the iterate hold the same numbers from here on."""
        self.iterate, self.unknowns = iterate, nn.Parameter(iterate.unknowns.clone())
        iterate.unknowns = self.unknowns.detach()

    def lagrangian(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        """Members that have run away, or are not tried, are left out of the mean."""
        transcription, iterate = self.transcription, self.iterate
        with dense_algebra(OPERATIONS_EACH * unknowns.numel()):
            cost, residuals = transcription.evaluate(iterate.members[rows], unknowns)
            residuals = residuals + transcription.on_slack_rows(iterate.slacks[rows])
            stiffness = transcription.stiffness(iterate, rows)
            return augmented_lagrangian(cost, residuals, iterate.multipliers[rows], stiffness).nanmean()

    def minimise(self, rows: Tensor) -> None:
        self.solver.minimise(self.iterate, rows)

    def update(self, gradient_norm: float) -> None:
        self.solver.rule(self.iterate)
        if not self.iterate.running.any():
            align_turns(self.solver, self.iterate)

    def outcome(self) -> Outcome:
        present = set(self.iterate.outcome.tolist())
        if Outcome.RUNNING in present:
            return Outcome.RUNNING
        return Outcome(present.pop()) if len(present) == 1 else Outcome.STUCK

    def shown(self) -> Tensor:
        """[members]: those whose figures mean something."""
        sound = self.iterate.outcome != Outcome.NON_FINITE
        return sound if sound.any() else ~sound

    def report(self) -> tuple[float, dict[str, Constraint]]:
        shown = self.shown()
        iterate = self.iterate if shown.all() else self.iterate[shown]
        return float(iterate.cost.mean()), constraints(self.solver.barrier, iterate)

    def fit(self) -> None:
        """Carry the members to the modules. A stage that is solved gets its drives, and a finer cost."""
        if self.fitted:
            return
        coefficients = {MODULE_NAMES[name]: part for name, part in self._coefficients().items()}
        with ordinary():
            for name, part in coefficients.items():
                if name in self.surfaces:
                    self.surfaces.get_parameter(f"{name}.coefficients").data = part.clone()
                else:
                    self.surfaces[name] = Surface(part)
        self.fitted = True

    def _coefficients(self) -> dict[str, Tensor]:
        solver, iterate, family = self.solver, self.iterate, self.solver.model.family
        solved, self.cost_basis = self.outcome() == Outcome.CONVERGED, self.basis
        driven = solved and self.newton and len(self.basis) > 1
        curves = with_drives(solver, iterate) if driven else solver.curves(iterate)
        with dense_algebra(OPERATIONS_EACH * iterate.unknowns.numel()):
            surfaces = self._as_surfaces(fitted(self.fitting, family, filled_in(family, curves, self.shown())))
        if solved and solver.is_smooth(iterate):
            surfaces = with_finer_cost(surfaces, solver)
        self.cost_basis = surfaces.cost_basis
        return surfaces.coefficients

    def _as_surfaces(self, coefficients: dict[str, Tensor]) -> Surfaces:
        model, mesh = self.solver.model, self.solver.grid.mesh
        saturation = Saturation.plain(model.control_limits)
        return Surfaces(self.basis, coefficients, self.cost_basis, mesh, saturation, model.horizon_limits)

    def answer(self) -> Surfaces:
        self.fit()
        held = self.surfaces.state_dict()
        return self._as_surfaces({name: held[f"{module}.coefficients"] for name, module in MODULE_NAMES.items()})

    def state_dict(self) -> dict[str, Tensor]:
        return named(self.iterate, SAVED)

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        shape = len(self.members), self.transcription.segments, self.transcription.unknowns
        if state["unknowns"].shape != shape:
            raise ValueError("the unknowns differ")
        self.take(Iterate(**{name: state[name] for name in SAVED}))


class PatchObjective(MemberObjective):
    """The members of several sheets, one after another. Each sheet has its own rows of the coefficients."""

    def __init__(self, solver: MemberSolver, bases: list[FamilyBasis], members: Tensor, settings: Settings) -> None:
        super().__init__(solver, bases[0], members, settings)
        self.bases, self.most_outer_iterations = bases, settings.al.ell

    @cached_property
    def fitting(self) -> Fitting:
        parts = self.members.split(len(self.basis))
        return Fitting(torch.stack([basis(members) for basis, members in zip(self.bases, parts, strict=True)]))

    def _coefficients(self) -> dict[str, Tensor]:
        return fitted(self.fitting, self.solver.model.family, self.solver.curves(self.iterate))
