"""The two methods' Lagrangians and multipliers, behind the one interface that the training loop uses."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.series import harmonics
from fourier_ocp.bases.time import TimeBasis
from fourier_ocp.lagrangian.multipliers import Iterate, Outcome
from fourier_ocp.lagrangian.paper import ScalarMultipliers, scalar_terms, update_scalar_multipliers
from fourier_ocp.lagrangian.transcription import Transcription, node_count
from fourier_ocp.settings import Settings
from fourier_ocp.solution.coefficients import phases
from fourier_ocp.solution.surfaces import Surfaces
from fourier_ocp.solver.members import MemberSolver
from fourier_ocp.training.cost_surface import with_finer_cost

# Scaled unknowns beyond this have run away.
RUNAWAY = 1e8


class Constraint(NamedTuple):
    violation: float
    multiplier: float
    penalty: float


class Objective(ABC):
    """A Lagrangian of the surfaces' `coefficients` [family functions, unknowns]."""

    transcription: Transcription
    family_values: Tensor  # [members, family functions]
    mask: Tensor | None = None  # [family functions, 1, time functions]

    def __init__(self, solver: MemberSolver, basis: FamilyBasis, members: Tensor, settings: Settings) -> None:
        self.solver, self.basis, self.members, self.settings = solver, basis, members, settings

    @abstractmethod
    def begin(self, curves: Curves, cold: bool) -> Tensor:
        """Set the multipliers for a start at `curves`, and return the coefficients there."""

    @abstractmethod
    def sums(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        """What the members `rows` add to the sums from which `loss` is made."""

    @abstractmethod
    def loss(self, sums: Tensor) -> Tensor: ...

    @abstractmethod
    def update(self, coefficients: Tensor, gradient_norm: float | None) -> None:
        """End an outer iteration. `gradient_norm` is what a first-order optimizer left, and None after Newton."""

    @abstractmethod
    def outcome(self) -> Outcome: ...

    @abstractmethod
    def report(self) -> tuple[float, dict[str, Constraint]]:
        """The mean cost, and each constraint by name."""

    @abstractmethod
    def surfaces(self, coefficients: Tensor) -> Surfaces: ...

    @abstractmethod
    def state_dict(self) -> dict[str, Tensor]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Tensor]) -> None: ...

    def batches(self) -> tuple[Tensor, ...]:
        return torch.arange(len(self.members), device=self.members.device).split(self.settings.data.batch_size)


class SpectralObjective(Objective):
    """A sum over members, each with its own vector of multipliers."""

    iterate: Iterate

    def __init__(self, solver: MemberSolver, basis: FamilyBasis, members: Tensor, settings: Settings) -> None:
        super().__init__(solver, basis, members, settings)
        self.transcription = solver.transcription
        # The surfaces use family functions that are orthonormal on the members, so a fit is one product.
        self.factors = torch.linalg.qr(basis(members))
        self.family_values = self.factors.Q

    def begin(self, curves: Curves, cold: bool) -> Tensor:
        self.iterate = self.solver.start(curves, cold)
        self.iterate.penalty.clamp_(max=self.solver.rule.max_penalty)
        if self.settings.al.penalty is not None:
            self.iterate.penalty.fill_(self.settings.al.penalty)
        return self.fit()

    def fit(self) -> Tensor:
        return self.family_values.T @ self.iterate.unknowns

    def sums(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        return self.transcription.value(self.iterate[rows], unknowns).merit.sum()[None]

    def loss(self, sums: Tensor) -> Tensor:
        return sums[0]

    def update(self, coefficients: Tensor, gradient_norm: float | None) -> None:
        iterate, values = self.iterate, self.family_values
        if gradient_norm is None:
            self.solver.rule(iterate)
            return
        # A first-order step moves every member, so none is finished until all are.
        iterate.unknowns = values @ coefficients
        for rows in self.batches():
            part = iterate[rows]
            part.merit, part.cost, part.residuals, part.inequalities = self.transcription.value(part, part.unknowns)
            iterate[rows] = part
        # With more members than functions, only the residuals' projection can vanish.
        iterate.residuals = values @ (values.T @ iterate.residuals)
        iterate.decrement.fill_(gradient_norm**2 / len(iterate))
        iterate.outcome.zero_()
        iterate.setbacks.zero_()
        self.solver.rule(iterate, always=True)
        iterate.penalty.fill_(iterate.penalty.max())
        if not iterate.converged.all():
            iterate.outcome[iterate.converged] = Outcome.RUNNING

    def outcome(self) -> Outcome:
        iterate = self.iterate
        if ((iterate.outcome == Outcome.NON_FINITE) | ~(iterate.unknowns.abs().amax(1) < RUNAWAY)).all():
            return Outcome.NON_FINITE
        if iterate.running.any():
            return Outcome.RUNNING
        return Outcome.CONVERGED if iterate.converged.all() else Outcome.STUCK

    def report(self) -> tuple[float, dict[str, Constraint]]:
        violations, norms = (
            self.transcription.violations(self.iterate),
            self.transcription.multiplier_norms(self.iterate),
        )
        figures = [self.iterate.cost.mean() * self.solver.scales.cost, self.iterate.penalty.max()]
        for name, violation in violations.items():
            figures += [violation.max(), norms[name].square().mean().sqrt()]
        cost, penalty, *rest = torch.stack(figures).tolist()
        return cost, {name: Constraint(rest[2 * i], rest[2 * i + 1], penalty) for i, name in enumerate(violations)}

    def surfaces(self, coefficients: Tensor) -> Surfaces:
        curves = self.solver.curves(replace(self.iterate, unknowns=self.family_values @ coefficients))
        surfaces = Surfaces.through(self.basis, curves, self.solver.model.horizon_limits, self.factors)
        return with_finer_cost(surfaces, self.solver) if self.outcome() == Outcome.CONVERGED else surfaces

    def state_dict(self) -> dict[str, Tensor]:
        return self.iterate.tensors()

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.iterate = Iterate(**state)


class PaperObjective(Objective):
    """Raw sines and cosines, no scaling, and constraints that are summed over the members."""

    state: ScalarMultipliers

    def __init__(self, solver: MemberSolver, basis: FamilyBasis, members: Tensor, settings: Settings) -> None:
        super().__init__(solver, basis, members, settings)
        nodes = 2 * node_count(max(solver.M, solver.M_cos), constrained=False)
        time = TimeBasis(solver.M, solver.M_cos, solver.period, nodes, members.device, raw=True)
        self.transcription = Transcription(solver.model, solver.scales.unit(), time, constrained=False)
        self.family_values = self._raw_values(members)
        if settings.basis.truncation == "half":
            # Half of the products: those with an even number of sines. Sines have the odd numbers.
            sines = basis.indices.sum(1)[:, None, None] + torch.tensor(time.harmonics)
            self.mask = (sines % 2 == 0).to(members)
        self.cost = math.nan
        probe = scalar_terms(self.transcription, members[:1], members.new_ones(1, self.transcription.unknowns))
        self.names = list(probe)[1:]

    def _raw_values(self, members: Tensor) -> Tensor:
        basis, family = self.basis, self.basis.family
        values = members.new_ones(len(basis), len(members))
        angles = math.pi * family.coordinates(members) / basis.period
        shifts = phases(family, basis.period)
        for angle, shift, degree, index in zip(angles.T, shifts, basis.degrees, basis.indices.T, strict=True):
            values = values * harmonics(angle + shift, degree // 2)[index]
        return values.T

    def begin(self, curves: Curves, cold: bool) -> Tensor:
        al, ones = self.settings.al, self.members.new_ones(len(self.names))
        self.state = ScalarMultipliers(al.multiplier * ones, (al.penalty or 1.0) * ones, math.inf * ones)
        time = self.transcription.time
        values = torch.cat([curves.state_at(time.fractions), curves.control_at(time.fractions)], -1).mT
        coefficients = self.members.new_zeros(len(self.basis), self.transcription.unknowns)
        if cold:
            # The paper does not say where it starts. Here every surface starts as a constant.
            self.transcription.series(coefficients)[0, :, 0] = (values @ time.weights).mean(0)
        else:
            series = (values @ torch.linalg.pinv(time.values).T).flatten(1)
            coefficients[:, : series.shape[1]] = torch.linalg.pinv(self.family_values) @ series
        return coefficients

    def sums(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        return torch.stack(list(scalar_terms(self.transcription, self.members[rows], unknowns).values())).sum(1)

    def loss(self, sums: Tensor) -> Tensor:
        return self.state.lagrangian(sums[0], sums[1:])

    def update(self, coefficients: Tensor, gradient_norm: float | None) -> None:
        sums = torch.stack([self.sums(rows, self.family_values[rows] @ coefficients) for rows in self.batches()]).sum(0)
        self.cost = float(sums[0]) / len(self.members)
        update_scalar_multipliers(self.state, sums[1:], self.settings.al)

    def outcome(self) -> Outcome:
        violation = float(self.state.violations.max())
        if math.isnan(violation) or (math.isinf(violation) and not math.isnan(self.cost)):
            return Outcome.NON_FINITE
        return Outcome.CONVERGED if violation <= self.solver.rule.tolerance else Outcome.RUNNING

    def report(self) -> tuple[float, dict[str, Constraint]]:
        rows = torch.stack([self.state.violations, self.state.multipliers, self.state.penalties], 1).tolist()
        return self.cost, {name: Constraint(*row) for name, row in zip(self.names, rows, strict=True)}

    def surfaces(self, coefficients: Tensor) -> Surfaces:
        # Interpolation at matched members gives the same functions in the stable basis.
        transcription, members = self.transcription, matched_members(self.basis).to(self.members.device)
        unknowns = self._raw_values(members) @ coefficients
        state, drive = (transcription.series(unknowns) @ transcription.time.mixing.T).split(
            [transcription.states, transcription.controls], 1
        )
        curves = Curves(
            members,
            state,
            drive,
            torch.zeros_like(state),
            state.new_zeros(len(members), len(self.solver.scales.terminal)),
            transcription.horizon(unknowns),
            scalar_terms(transcription, members, unknowns)["cost"],
            self.solver.period,
            transcription.saturation(0.0),
        )
        return Surfaces.through(self.basis, curves, self.solver.model.horizon_limits)

    def state_dict(self) -> dict[str, Tensor]:
        return {**vars(self.state), "members": self.members, "cost": self.members.new_tensor(self.cost)}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.state = ScalarMultipliers(state["multipliers"], state["penalties"], state["violations"])
        self.cost = float(state["cost"])
