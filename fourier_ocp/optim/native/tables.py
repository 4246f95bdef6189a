"""An atlas and a law as the plain tables of c/answers.h. Queries and the exported C both read these."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.law import TERMS, Law
from fourier_ocp.bases.simplex import recurrence
from fourier_ocp.bases.surfaces import QUANTITIES, Surfaces
from fourier_ocp.optim.native.layouts import clip_record, period_record
from fourier_ocp.optim.native.records import Record
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.inputs import SLACK, margins

# The C reads whole vectors, and so up to this many numbers past the last coefficient.
SPARE = 32


def _family(family: Family) -> Record:
    return Record(
        "Family",
        states=len(family.states),
        columns=len(family.names),
        choices=len(family.free),
        given=family.given,
        simplex=int(family.simplex),
        start_time=family.start_time,
        slack=SLACK,
        low=family.low,
        high=family.high,
        margin=margins(family),
        choice_column=family.free_columns,
    )


def _basis(basis: FamilyBasis) -> Record:
    indices, shares = basis.indices.numpy(), basis.simplex_axes
    degrees = int(max(indices.max(initial=0), indices[:, :shares].sum(1).max())) + 1
    axes, bases, numbers, made = basis.steps.T
    starts = np.flatnonzero(numbers == 1)
    used, lines = indices.sum(1)[bases], np.zeros((np.count_nonzero(axes < shares), 2))
    for axis in range(shares):
        own = np.flatnonzero(axes == axis)
        lines[own] = np.stack(recurrence(axis, degrees - 1)[:2], -1)[numbers[own], used[own]]
    return Record(
        "Basis",
        axes=indices.shape[1],
        simplex_axes=shares,
        degrees=degrees,
        functions=len(indices),
        runs=len(starts),
        simplex_steps=len(lines),
        period=period_record(basis.period),
        first_run=np.searchsorted(axes[starts], range(indices.shape[1] + 1)),
        base=bases[starts],
        first_step=np.r_[starts, len(made)],
        made=made,
        recurrence=lines,
    )


def _table(branch: Surfaces, name: str, functions: int) -> Tensor:
    """[functions, width]. The C leaves the simplex's scales to the coefficients."""
    basis, table = branch.cost_basis if name == "cost" else branch.basis, branch.coefficients[name].detach().cpu()
    table = table.reshape(len(table), math.prod(table.shape[1:]))
    table = table * basis.simplex_functions.scales[:, None] if basis.simplex_axes else table
    return table[:functions, : 0 if branch.is_constant(name) else None]


def _quantity(tables: Sequence[Tensor], spare: int) -> Record:
    starts = np.cumsum([0, *(table.numel() for table in tables)])
    return Record(
        "Quantity",
        branches=len(tables),
        numbers=int(starts[-1]) + spare,
        start=starts[:-1],
        functions=[len(table) for table in tables],
        width=[table.shape[1] for table in tables],
        coefficients=torch.cat([*(table.flatten() for table in tables), tables[0].new_zeros(spare)]),
    )


def atlas_record(atlas: Atlas, names: Sequence[str] = QUANTITIES, spare: int = SPARE) -> Record:
    """Quantities other than `names` are left empty."""
    branches, first, tree = atlas.branches, atlas.branches[0], atlas.tree
    used = (
        [branch.used_functions for branch in branches]
        if len(branches) > 1
        else [max(len(first.basis), len(first.cost_basis))]
    )
    knots = np.cumsum([0, *(len(branch.mesh) + 1 for branch in branches)])
    quantities = {
        name: _quantity(
            [_table(branch, name, count * (name in names)) for branch, count in zip(branches, used, strict=True)], spare
        )
        for name in QUANTITIES
    }
    return Record(
        "Atlas",
        **quantities,
        patches=len(atlas.patches),
        branches=len(branches),
        axes=len(atlas.family.axes),
        columns=len(atlas.family.names),
        knots=int(knots[-1]),
        most_segments=atlas.most_segments,
        longest_horizon=first.horizon_limits[1],
        family=_family(atlas.family),
        basis=_basis(first.basis),
        cost_basis=_basis(first.cost_basis),
        period=period_record(first.mesh.period),
        clip=clip_record(atlas.saturation),
        cut_column=tree.columns,
        cuts=tree.cuts,
        children=tree.children,
        first_branch=atlas.first_branches,
        axis_column=atlas.axes,
        axis_low=atlas.ends[:, 0],
        axis_high=atlas.ends[:, 1],
        shortest_horizon=[branch.shortest_horizon for branch in branches],
        first_knot=knots,
        knot_shares=[share for branch in branches for share in branch.mesh.shares],
        knot_offsets=[offset for branch in branches for offset in branch.mesh.offsets],
    )


def law_record(law: Law) -> Record:
    earlier, factor = law.monomials.recipes
    return Record(
        "Law",
        inputs=len(law.extent),
        columns=len(law.family.names),
        controls=len(law.saturation.low),
        functions=len(law.monomials),
        segments=law.segments,
        family=_family(law.family),
        clip=clip_record(law.saturation),
        column=law.family.inputs,
        earlier=earlier,
        factor=factor,
        knots=law.knots,
        centre=law.centre.unflatten(1, (-1, TERMS)).transpose(0, 1),
        extent=law.extent,
        reach=law.reach,
        coefficients=law.surface.coefficients.detach().unflatten(2, (-1, TERMS)).permute(2, 1, 0, 3),
    )
