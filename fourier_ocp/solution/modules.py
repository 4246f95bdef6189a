"""A solution's control and its feedback law, as modules.

No step here depends on a tensor's values, and none reads a batch's length as a number. That is what `vmap` and `export`
need, and it means that nothing here can warn about a member outside the family.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import padded_series
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.mesh import bisected, piecewise
from fourier_ocp.bases.timeline import by_name, fractions_among, lengths_of, times_of
from fourier_ocp.bases.tree import Tree
from fourier_ocp.errors import InputError
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.inputs import as_float64, masked_count
from fourier_ocp.solution.queries import member_parts

# Each member gets a copy of its branch's coefficients for this many functions at a time, which bounds the memory.
GATHERED_FUNCTIONS = 16


def _arguments(
    family: Family, t: Any, x0: Any, p: Any, like: Tensor, label: str, time_axes: int
) -> tuple[Tensor, Tensor, bool]:
    """The times, the members [members, columns], and whether those came without a member axis.

    Only a `t` of all `time_axes` has a row for each member.
    """

    def tensor(value: Any, name: str) -> Tensor:
        if isinstance(value, Tensor) and not masked_count(value):
            return value.to(like)
        with suppress(TypeError, ValueError):
            if not masked_count(value):
                return like.new_tensor(value)
        return as_float64(value, name, torch.device("cpu"), finite=False).to(like)

    times, parts = tensor(t, "t"), member_parts(family, x0, p, label, tensor)
    if times.dim() > time_axes:
        raise InputError(
            f"t must have at most {time_axes} axes, of which the first is the members', not {times.dim()}."
        )
    rows = [part.shape[:-1] for part in parts] + [times.shape[:1]] * (times.dim() == time_axes)
    try:
        leading = torch.broadcast_shapes(*rows)
    except RuntimeError:
        shapes = ", ".join(str(list(part.shape)) for part in (times, *parts))
        raise InputError(f"t, {label} and p disagree on the number of members: their shapes are {shapes}.") from None
    members = torch.cat([part.expand(*leading, -1) for part in parts], -1)
    return times, members if leading else members[None], not leading


def _summed(table: Tensor, branches: Tensor, values: Tensor) -> Tensor:
    """Each member's branch of `table` [branches, functions, ...], summed against its `values` [members, functions]."""
    if table.shape[0] == 1:
        return torch.tensordot(values, table[0], 1)
    pieces = zip(table.split(GATHERED_FUNCTIONS, 1), values.split(GATHERED_FUNCTIONS, 1), strict=True)
    terms = (torch.einsum("mf,mf...->m...", weights, rows.index_select(0, branches)) for rows, weights in pieces)
    return sum(terms, next(terms))


def _stacked(rows: Sequence[Tensor]) -> Tensor:
    """With zeros in front of the shorter ones, so that a mesh with fewer segments starts with empty ones."""
    width = max(row.shape[-1] for row in rows)
    return torch.stack([pad(row, (width - row.shape[-1], 0)) for row in rows])


class ControlModule(nn.Module):
    """`forward(t, x0, p=None)` is `Solution.control`.

    The parameters are `coefficients` [branches, family functions, controls, time functions], patch by patch;
    `horizon` if that is free; `shifts` if there are switches that move; and `stretches` if a phase's length is free.
    """

    tree_columns: Tensor
    tree_cuts: Tensor
    tree_children: Tensor
    branches: Tensor  # [patches, most branches]: their numbers, the last one repeated
    costs: Tensor | None  # [branches, functions]: they only pick the branch, and so have no gradient
    axes: Tensor  # [branches, axes]
    ends: Tensor  # [branches, low and high, axes]
    knots: Tensor  # [branches, shares and offsets, knots]
    horizon_limits: Tensor  # [branches, low and high]

    def __init__(self, atlas: Atlas) -> None:
        super().__init__()
        branches, first, tree = atlas.branches, atlas.branches[0], atlas.tree
        self.family, self.basis, self.saturation = atlas.family, first.basis, atlas.saturation
        self.period, self.depth = first.mesh.period, tree.depth
        # It prepares its tables on first use, which must not happen while a graph is traced.
        self.basis(self.family.centre())
        self.outer = self.family.outer

        drives = padded_series(
            [branch.coefficients["drive"] for branch in branches], [len(branch.mesh) for branch in branches]
        )
        self.coefficients = nn.Parameter(torch.stack(drives))
        horizon, shifts = (
            _stacked([branch.coefficients[name] for branch in branches]) for name in ("horizon", "shifts")
        )
        knots = _stacked([horizon.new_tensor([branch.mesh.shares, branch.mesh.offsets]) for branch in branches])
        self.horizon = nn.Parameter(horizon) if atlas.free else None
        self.shifts = nn.Parameter(pad(shifts, (knots.shape[-1] - shifts.shape[-1], 0))) if shifts.numel() else None
        self.stretches = None
        if self.family.chain and self.family.chain.free:
            self.stretches = nn.Parameter(torch.stack([branch.stretches for branch in branches]))
        buffers = {
            "tree_columns": tree.columns,
            "tree_cuts": tree.cuts,
            "tree_children": tree.children,
            "branches": atlas.by_patch,
            "costs": atlas.costs if atlas.most_branches > 1 else None,
            "axes": atlas.axes,
            "ends": atlas.ends,
            "knots": knots,
            "horizon_limits": knots.new_tensor(
                [(branch.shortest_horizon, branch.horizon_limits[1]) for branch in branches]
            ),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, None if buffer is None else buffer.clone())

    def forward(self, t: Any, x0: Any = None, p: Any = None) -> Tensor:
        """`[members, times, controls]`. A time outside the horizon gets the value at its nearer end."""
        times, members, single = _arguments(self.outer, t, x0, p, self.coefficients, "x0", time_axes=2)
        branches, values = self._functions(self.family.from_outer(members))
        shortest, horizon = self.horizon_limits[branches, :, None].unbind(1)
        if self.horizon is not None:
            horizon = _summed(self.horizon, branches, values)[:, None].clamp(shortest, horizon)
        shares, offsets = self.knots[branches].unbind(1)
        knots = shares + offsets / horizon
        if self.shifts is not None:
            knots = (knots + _summed(self.shifts, branches, values)).clamp(0, 1)
            # `vmap` has no rule for the gradient of the running maximum itself.
            knots = knots.gather(1, knots.detach().cummax(1).indices)
        if (chain := self.family.chain) is None:
            fractions = ((times - self.family.start_time) / horizon).clamp(0, 1)
        else:
            stretches = (
                torch.ones_like(horizon) if self.stretches is None else _summed(self.stretches, branches, values)
            )
            fractions = fractions_among(
                times_of(chain, lengths_of(chain, stretches)), times + torch.zeros_like(horizon)
            )
        drive = piecewise(_summed(self.coefficients, branches, values), knots, fractions, self.period, bisected)
        control = (
            self.saturation(drive) if chain is None else by_name(chain, "control", fractions, self.saturation(drive))
        )
        control = control if times.dim() else control[:, 0]
        return control[0] if single else control

    def _functions(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's branch, and that branch's family functions there."""
        patches = Tree(self.tree_columns, self.tree_cuts, self.tree_children, self.depth).locate(members)
        own = self.branches[patches]
        branches = own[:, 0]
        low, high = self.ends[branches].unbind(1)
        values = self.basis.on((2 * members.gather(1, self.axes[branches]) - (low + high)) / (high - low))
        if self.costs is not None:
            costs = (self.costs[own] * values.detach()[:, None]).sum(-1)
            branches = own.gather(1, costs.argmin(1, keepdim=True))[:, 0]
        return branches, values


class FeedbackModule(nn.Module):
    """`forward(t, x, p=None)` is `Solution.feedback`.

    The one parameter is `coefficients` [functions of the state, controls, time functions].
    """

    knots: Tensor
    centre: Tensor
    extent: Tensor

    def __init__(self, law: Law) -> None:
        super().__init__()
        self.family, self.saturation, self.monomials = law.family, law.saturation, law.monomials
        # It prepares its tables on first use, which must not happen while a graph is traced.
        self.monomials(law.extent[:, None])
        self.inputs = law.family.inputs
        self.coefficients = nn.Parameter(law.surface.coefficients.detach().clone())
        for name in ("knots", "centre", "extent"):
            self.register_buffer(name, getattr(law, name).clone())

    def forward(self, t: Any, x: Any, p: Any = None) -> Tensor:
        """`[members, controls]`. A time outside the horizon gets the law at its nearer end."""
        times, points, single = _arguments(self.family, t, x, p, self.coefficients, "x", time_axes=1)
        elapsed = (times - self.family.start_time).clamp(self.knots[0], self.knots[-1]).expand(points.shape[0])
        centre = piecewise(self.centre[None], self.knots, elapsed, math.inf, bisected)[0]
        z = (points[:, self.inputs] - centre) / self.extent
        # Beyond |z| = 1 only the linear terms go on growing.
        products = self.monomials(z.clamp(-1, 1).T).T
        values = torch.cat([products[:, :1], z, products[:, len(self.inputs) + 1 :]], 1)
        in_time = torch.tensordot(values, self.coefficients, 1)
        control = self.saturation(piecewise(in_time, self.knots, elapsed[:, None], math.inf, bisected)[:, 0])
        return control[0] if single else control
