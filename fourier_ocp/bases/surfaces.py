"""All of a solution's surfaces, in physical units and in the stable basis."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.memory import keep_freed_memory

QUANTITIES = ("state", "drive", "costate", "terminal_multipliers", "horizon", "choice", "cost")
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

    def cpu(self) -> "Surfaces":
        return replace(self, coefficients={name: tensor.cpu() for name, tensor in self.coefficients.items()})

    def at(self, members: Tensor, *names: str) -> list[Tensor]:
        """The rows of the quantities `names`, which is either the cost alone or any of the others."""
        basis = self.cost_basis if names == ("cost",) else self.basis
        keep_freed_memory()
        # Pieces stay in the cache, and bound the memory however many members there are.
        pieces = map(basis, members.split(max(256, PIECE_NUMBERS // len(basis))))
        found = [[self._rows(name, values) for name in names] for values in pieces]
        return [torch.cat(parts, -1).movedim(-1, 0) for parts in zip(*found, strict=True)]

    def _rows(self, name: str, family_values: Tensor) -> Tensor:
        """With the members along the last axis, which the products run fastest on."""
        if name == "horizon" and not self.free:
            return family_values.new_full((len(family_values),), self.horizon_limits[0])
        rows = torch.tensordot(self.coefficients[name].to(family_values.device), family_values.T, ([0], [0]))
        if name == "choice" and len(rows):
            return rows.clamp(*rows.new_tensor(self.choice_limits).T[..., None])
        return rows.clamp(self.shortest_horizon, self.horizon_limits[1]) if name == "horizon" else rows

    def curves(self, members: Tensor) -> Curves:
        state, drive, costate, multipliers, horizon, choices = self.at(members, *QUANTITIES[:-1])
        cost, members = self.at(members, "cost")[0], self.basis.family.with_choices(members, choices)
        return Curves(members, state, drive, costate, multipliers, horizon, cost, self.mesh, self.saturation)
