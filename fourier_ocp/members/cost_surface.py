"""A finer surface for the cost, which varies across the family more than the control does.

The Lagrangian is stationary at an optimum, so on the fitted surfaces it gives any member's optimal cost to second
order. That takes one evaluation for each member in place of a solve. It holds while no inequality is active and
there is no path equality, since the surfaces do not keep those multipliers.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from fourier_ocp.bases.family import FamilyBasis, count_functions
from fourier_ocp.bases.fitting import Fitting
from fourier_ocp.bases.members import LATTICE_DEGREE, has_lattice, matched_members
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.cores import spread
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.tuning import MOST_ON_LATTICE, MOST_SEARCHED, PIECE_UNKNOWNS


def _lagrangian(surfaces: Surfaces, solver: MemberSolver, members: Tensor) -> Tensor:
    iterate = solver.transcription.start(surfaces.curves(members), solver.scales, 0.0, 0.0)
    cost, rows = solver.transcription.evaluate(members, iterate.unknowns)
    return cost + (iterate.multipliers * rows).sum((1, 2))


def with_finer_cost(surfaces: Surfaces, solver: MemberSolver) -> Surfaces:
    coarse = surfaces.basis
    if solver.model.equality_count:
        return surfaces
    if coarse.family.simplex and not coarse.simplex_axes:
        # Plain products of a higher degree would be too nearly dependent on a simplex.
        return surfaces
    most = min(MOST_ON_LATTICE if has_lattice(coarse) else MOST_SEARCHED, 5 * len(coarse))
    choices = (
        [degree + extra for degree in coarse.degrees] for extra in range(max(coarse.degrees, default=0) * 2 // 3, 0, -1)
    )
    degrees = next((choice for choice in choices if len(coarse) < count_functions(choice, False) <= most), None)
    if degrees is None:
        return surfaces
    if has_lattice(coarse):
        degrees = [min(degree, LATTICE_DEGREE) for degree in degrees]
    basis = FamilyBasis.of(coarse.family, degrees, period=None if coarse.simplex_axes else coarse.period)
    members = solver.model.tensor(matched_members(basis))
    size = max(1, PIECE_UNKNOWNS // (solver.transcription.segments * solver.transcription.unknowns))
    costs = torch.cat(spread(partial(_lagrangian, surfaces, solver), members.split(size)))
    coefficients = Fitting(basis(members))(costs[:, None])[:, 0]
    if not coefficients.isfinite().all():
        return surfaces
    return replace(surfaces, coefficients=surfaces.coefficients | {"cost": coefficients}, cost_basis=basis)
