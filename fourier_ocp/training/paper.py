"""What `method=paper` minimises."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves, named
from fourier_ocp.bases.family import middle_angles
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.series import DEFAULT_PERIOD, harmonics, series
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.lagrangian.paper import RawSeries, ScalarMultipliers, scalar_terms, update_scalar_multipliers
from fourier_ocp.lagrangian.report import Constraint
from fourier_ocp.members.stage import Stage
from fourier_ocp.optim.members import Style
from fourier_ocp.settings import Settings
from fourier_ocp.training.coefficients import CoefficientObjective

GUESS_FUNCTIONS = 13


def _as_one_series(guess: Curves) -> Curves:
    """A guess has corners, which would make its mean depend on where the nodes fall."""
    fractions = torch.linspace(0, 1, 4 * GUESS_FUNCTIONS, dtype=torch.float64, device=guess.members.device)
    table = series(2 * fractions - 1, GUESS_FUNCTIONS, DEFAULT_PERIOD)
    fit = torch.linalg.solve_ex(table @ table.T, table).result.T
    return replace(
        guess, state=guess.state_at(fractions).mT @ fit, drive=guess.control_at(fractions).mT @ fit, mesh=Mesh()
    )


class PaperObjective(CoefficientObjective):
    """Raw sines and cosines, no scaling, and constraints that are summed over the members."""

    state: ScalarMultipliers

    def __init__(self, stage: Stage, settings: Settings) -> None:
        super().__init__(stage, settings)
        basis, members = self.basis, self.members
        self.raw = RawSeries(self.solver.model, self.solver.grid, stage.horizon)
        time = self.raw.time
        self.functions = time.size, time.size
        self.family_values = self._raw_values(members)
        if settings.basis.truncation == "half":
            # Half of the products: those with an even number of sines. Sines have the odd numbers.
            sines = basis.indices.sum(1)[:, None, None] + torch.tensor(time.harmonics)
            self.mask = (sines % 2 == 0).to(members)
        self.cost = math.nan
        probe = scalar_terms(self.raw, members[:1], members.new_ones(1, self.raw.unknowns))
        self.names = list(probe)[1:]
        self._begin(stage.start, stage.style)

    def _raw_values(self, members: Tensor) -> Tensor:
        basis, family = self.basis, self.basis.family
        values = members.new_ones(len(basis), len(members))
        angles = math.pi * family.coordinates(members) / basis.period
        shifts = middle_angles(family, basis.period)
        for angle, shift, degree, index in zip(angles.T, shifts, basis.degrees, basis.indices.T, strict=True):
            values = values * harmonics(angle + shift, degree // 2)[index]
        return values.T

    def _begin(self, curves: Curves, style: Style | None) -> None:
        al, ones = self.settings.al, self.members.new_ones(len(self.names))
        self.state = ScalarMultipliers(al.multiplier * ones, (al.penalty or 1.0) * ones, math.inf * ones)
        time, curves = self.raw.time, curves if style else _as_one_series(curves)
        values = torch.cat([curves.state_at(time.fractions), curves.control_at(time.fractions)], -1).mT
        coefficients = self.members.new_zeros(len(self.basis), self.raw.unknowns)
        if style is None:
            # The paper does not say where it starts. Here every surface starts as a constant.
            self.raw.series(coefficients)[0, :, 0] = (values @ time.weights).mean(0)
        else:
            series = (values @ torch.linalg.pinv(time.values).T).flatten(1)
            coefficients[:, : series.shape[1]] = torch.linalg.pinv(self.family_values) @ series
        self.make_surfaces(coefficients)

    def sums(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        return torch.stack(list(scalar_terms(self.raw, self.members[rows], unknowns).values())).sum(1)

    def loss(self, sums: Tensor) -> Tensor:
        return self.state.lagrangian(sums[0], sums[1:])

    def lagrangian(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        """The paper's own, which is a sum over all members: as estimated from `rows`."""
        return self.loss(self.sums(rows, unknowns) * (len(self.members) / len(rows)))

    def update(self, gradient_norm: float) -> None:
        coefficients = self.coefficients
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

    def answer(self) -> Surfaces:
        # Interpolation at matched members gives the same functions in the stable basis.
        raw, members = self.raw, matched_members(self.basis).to(self.members.device)
        unknowns = self._raw_values(members) @ self.coefficients
        state, drive = (raw.series(unknowns) @ raw.time.mixing.T).split(raw.counts, 1)
        curves = Curves(
            members,
            state,
            drive,
            torch.zeros_like(state),
            state.new_zeros(len(members), raw.model.terminal_count),
            raw.horizon(unknowns),
            scalar_terms(raw, members, unknowns)["cost"],
            self.solver.grid.mesh,
            Saturation.plain(raw.model.control_limits),
        )
        return Surfaces.through(self.basis, curves, self.solver.model.horizon_limits)

    def state_dict(self) -> dict[str, Tensor]:
        state = named(self.state, ("multipliers", "penalties", "violations"))
        return state | {"members": self.members, "cost": self.members.new_tensor(self.cost)}

    def load_state_dict(self, state: dict[str, Tensor], modules: dict[str, Tensor]) -> None:
        self.load_modules(modules)
        self.state = ScalarMultipliers(state["multipliers"], state["penalties"], state["violations"])
        self.cost = float(state["cost"])
