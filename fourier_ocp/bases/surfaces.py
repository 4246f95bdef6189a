"""All of a solution's surfaces, in physical units and in the stable basis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.curves import IN_TIME, Curves
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.memory import keep_freed_memory

QUANTITIES = (*IN_TIME, "terminal_multipliers", "horizon", "choice", "shifts", "cost")
PIECE_NUMBERS = 200_000


@dataclass(frozen=True, eq=False)
class Surfaces:
    basis: FamilyBasis
    coefficients: dict[str, Tensor]  # the fields of `Curves` and the choices, with one row for each family function
    cost_basis: FamilyBasis  # the cost alone has a basis of its own
    mesh: Mesh
    saturation: Saturation
    horizon_limits: tuple[float, float]  # equal, for a fixed horizon

    @classmethod
    def through(
        cls, basis: FamilyBasis, curves: Curves, limits: tuple[float, float], factors: Any = None
    ) -> "Surfaces":
        """The least-squares fit to `curves`. `factors` is the QR factorisation of the basis at their members."""
        q, r = torch.linalg.qr(basis(curves.members)) if factors is None else factors
        coefficients = {}
        for name in QUANTITIES:
            values = basis.family.choices(curves.members) if name == "choice" else getattr(curves, name)
            values = curves.members[:, :0] if values is None else values
            fitted = torch.linalg.solve_triangular(r, q.T @ values.reshape(len(values), values[0].numel()), upper=True)
            coefficients[name] = fitted.reshape(len(basis), *values.shape[1:]).contiguous()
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
        """The rows of the quantities `names`, which is either the cost alone or any of the others."""
        basis = self.cost_basis if names == ("cost",) else self.basis
        keep_freed_memory()
        # Pieces stay in the cache, and bound the memory however many members there are.
        pieces = map(basis, members.split(max(256, PIECE_NUMBERS // len(basis))))
        found = [[self._rows(name, values) for name in names] for values in pieces]
        joined = (torch.cat(parts, -1).movedim(-1, 0) for parts in zip(*found, strict=True))
        return [self.limited(name, rows) for name, rows in zip(names, joined, strict=True)]

    def _rows(self, name: str, family_values: Tensor) -> Tensor:
        """With the members along the last axis, which the products run fastest on."""
        if self.is_constant(name):
            return family_values.new_zeros(*self.coefficients[name].shape[1:], len(family_values))
        return torch.tensordot(self.coefficients[name].to(family_values.device), family_values.T, ([0], [0]))

    def is_constant(self, name: str) -> bool:
        return (name == "horizon" and not self.free) or (name == "shifts" and not self.mesh.junctions)

    def limited(self, name: str, rows: Tensor) -> Tensor:
        if name == "choice" and rows.shape[1]:
            return rows.clamp(*rows.new_tensor(self.choice_limits).T)
        if name == "horizon" and not self.free:
            return rows.new_full(rows.shape, self.horizon_limits[0])
        return rows.clamp(self.shortest_horizon, self.horizon_limits[1]) if name == "horizon" else rows

    def curves(self, members: Tensor) -> Curves:
        return self.assembled(members, self.at(members, *QUANTITIES[:-1]) + self.at(members, "cost"))

    def assembled(self, members: Tensor, rows: Sequence[Tensor]) -> Curves:
        """From the `rows` of all quantities."""
        state, drive, costate, multipliers, horizon, choices, shifts, cost = rows
        members, moved = self.basis.family.with_choices(members, choices), shifts if shifts.shape[1] else None
        return Curves(members, state, drive, costate, multipliers, horizon, cost, self.mesh, self.saturation, moved)
