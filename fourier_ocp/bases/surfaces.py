"""All of a solution's surfaces, in physical units and in the stable basis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import IN_TIME, Curves
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.fitting import Fitting
from fourier_ocp.bases.mesh import Mesh, phase_knots
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.cores import dense_algebra
from fourier_ocp.memory import keep_freed_memory
from fourier_ocp.problems.family import Family

QUANTITIES = (*IN_TIME, "terminal_multipliers", "horizon", "choice", "shifts", "cost")
PIECE_NUMBERS = 1_000_000


def fitted(fitting: Fitting, family: Family, curves: Curves) -> dict[str, Tensor]:
    """The coefficients of each of the `QUANTITIES`."""
    shifts = curves.members[:, :0] if curves.shifts is None else curves.shifts
    named = vars(curves) | {"choice": family.choices(curves.members), "shifts": shifts}
    parts = [named[name].reshape(len(curves), math.prod(named[name].shape[1:])) for name in QUANTITIES]
    found = fitting(torch.cat(parts, 1)).split([part.shape[1] for part in parts], 1)
    return {
        name: part.reshape(len(part), *named[name].shape[1:]).clone(memory_format=torch.contiguous_format)
        for name, part in zip(QUANTITIES, found, strict=True)
    }


@dataclass(frozen=True, eq=False)
class Surfaces:
    basis: FamilyBasis
    coefficients: dict[str, Tensor]  # the fields of `Curves` and the choices, with one row for each family function
    cost_basis: FamilyBasis  # the cost alone has a basis of its own
    mesh: Mesh
    saturation: Saturation
    horizon_limits: tuple[float, float]  # equal, for a fixed horizon
    # Above 0 they are only a first guess, which a query polishes to this share of the cost's size.
    polish: float = 0.0

    @classmethod
    def through(cls, basis: FamilyBasis, curves: Curves, limits: tuple[float, float]) -> "Surfaces":
        """The least-squares fit to `curves`."""
        coefficients = fitted(Fitting(basis(curves.members)), basis.family, curves)
        return cls(basis, coefficients, basis, curves.mesh, curves.saturation, limits)

    @property
    def free(self) -> bool:
        return self.horizon_limits[0] < self.horizon_limits[1]

    @property
    def shortest_horizon(self) -> float:
        return max(self.horizon_limits[0], self.mesh.last_pin * (1 + 1e-9), 1e-300)

    @property
    def choice_limits(self) -> list[tuple[float, float]]:
        """A parameter is clamped. A start must agree with the state surface, and so is only checked."""
        family = self.basis.family
        return [
            (-math.inf, math.inf) if column < len(family.states) else (low, high) for column, low, high in family.free
        ]

    @property
    def stretches(self) -> Tensor:
        """[functions, phases]: the surface of each one's length over its guess, if any length is free."""
        chain, state = self.basis.family.chain, self.coefficients["state"]
        if not (chain and chain.free):
            return state[:, 0, :0]
        return state[:, chain.stretch, :: state.shape[2] // len(self.mesh)][:, phase_knots(self.mesh, len(chain))[:-1]]

    @property
    def used_functions(self) -> int:
        """How many there are without those that `widened` added."""
        used = torch.cat([part.reshape(len(part), part[0].numel()) for part in self.coefficients.values()], 1).any(1)
        return max(used.nonzero().flatten().tolist(), default=0) + 1

    def finite(self) -> "Surfaces":
        """With 0 for any coefficient that is not."""
        return replace(self, coefficients={name: part.nan_to_num(0, 0, 0) for name, part in self.coefficients.items()})

    def widened(self, indices: Tensor) -> "Surfaces":
        """The same with the functions `indices`, which begin with its own."""
        if not (more := len(indices) - len(self.basis)):
            return self
        basis, parts = replace(self.basis, indices=indices), self.coefficients.items()
        coefficients = {name: torch.cat([part, part.new_zeros(more, *part.shape[1:])]) for name, part in parts}
        return replace(self, basis=basis, cost_basis=basis, coefficients=coefficients)

    def cpu(self) -> "Surfaces":
        return replace(self, coefficients={name: tensor.cpu() for name, tensor in self.coefficients.items()})

    def at(self, members: Tensor, *names: str) -> list[Tensor]:
        """The rows of the quantities `names`, of which the cost must be the last."""
        if "cost" in names[1:] and self.cost_basis is not self.basis:
            return self.at(members, *names[:-1]) + self.at(members, "cost")
        basis = self.cost_basis if "cost" in names else self.basis
        tables = {name: self.coefficients[name] for name in names}
        used = {
            name: table.reshape(len(table), -1).to(members.device)
            for name, table in tables.items()
            if table.numel() and not self.is_constant(name)
        }
        keep_freed_memory()
        # Pieces stay in the cache, and bound the memory however many members there are.
        size = max(256, PIECE_NUMBERS // len(basis))
        with dense_algebra(sum(table.numel() for table in used.values()) * min(size, len(members))):
            pieces = [basis.combined([*used.values()], piece) for piece in members.split(size)] if used else []
        values = {
            name: parts[0] if len(parts) == 1 else torch.cat(parts, 1)
            for name, parts in zip(used, zip(*pieces, strict=True), strict=True)
        }
        found = []
        for name, table in tables.items():
            shape = *table.shape[1:], len(members)
            rows = values[name].view(shape) if name in used else members.new_zeros(shape)
            found.append(self.limited(name, rows.movedim(-1, 0)))
        return found

    def is_constant(self, name: str) -> bool:
        return (name == "horizon" and not self.free) or (name == "shifts" and not self.mesh.junctions)

    def limited(self, name: str, rows: Tensor) -> Tensor:
        if name == "choice" and rows.shape[1]:
            return rows.clamp(*rows.new_tensor(self.choice_limits).T)
        if name == "horizon" and not self.free:
            return rows.new_full(rows.shape, self.horizon_limits[0])
        return rows.clamp(self.shortest_horizon, self.horizon_limits[1]) if name == "horizon" else rows

    def curves(self, members: Tensor) -> Curves:
        return self.assembled(members, self.at(members, *QUANTITIES))

    def assembled(self, members: Tensor, rows: Sequence[Tensor]) -> Curves:
        """From the `rows` of all quantities."""
        state, drive, costate, multipliers, horizon, choices, shifts, cost = rows
        members, moved = self.basis.family.with_choices(members, choices), shifts if shifts.shape[1] else None
        return Curves(members, state, drive, costate, multipliers, horizon, cost, self.mesh, self.saturation, moved)
