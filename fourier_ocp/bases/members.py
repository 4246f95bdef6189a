"""Training members matched to a basis: as many as it has functions, placed so that it interpolates well."""

import math
from functools import partial

import torch
from torch import Tensor

from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.time import lobatto
from fourier_ocp.cores import spread

# Beyond this degree the lattice magnifies errors more than members that are searched for.
LATTICE_DEGREE = 16
POOL_FACTOR = 6
# A candidate replaces a member when that enlarges the determinant by this factor.
SWAP_GAIN = 1.05
# Swaps cost pool × functions each, and the first few do most of the good.
SWAP_WORK = 3e8
PIECE_NUMBERS = 500_000


def matched_members(basis: FamilyBasis) -> Tensor:
    """[functions, columns], on the CPU. They depend on the basis alone."""
    family = basis.family
    if len(basis) == 1:
        return family.centre()
    if has_lattice(basis):
        return _simplex_lattice(basis)
    if family.is_box and basis.is_full_tensor:
        return _at_angles(basis, basis.indices.double() / torch.tensor(basis.degrees))
    if family.is_box and len(basis.degrees) == 2 and len(set(basis.degrees)) == 1:
        return _padua_points(basis)
    return _largest_volume(basis)


def has_lattice(basis: FamilyBasis) -> bool:
    return 0 < basis.simplex_axes == len(basis.family.axes) and basis.degrees[0] <= LATTICE_DEGREE


def _simplex_lattice(basis: FamilyBasis) -> Tensor:
    """The Lobatto lattice of Blyth and Pozrikidis, which needs no search."""
    family, degree = basis.family, basis.degrees[0]
    steps = torch.cat([basis.indices, degree - basis.indices.sum(1, keepdim=True)], 1)
    ticks = torch.from_numpy(lobatto(degree + 1)[0])[steps]
    inside = steps > 0
    shares = (ticks + (1 - ticks.sum(1, keepdim=True)) / inside.sum(1, keepdim=True)) * inside
    return family.at(torch.cat([shares, shares.new_zeros(len(shares), len(family.names) - family.given)], 1))


def _padua_points(basis: FamilyBasis) -> Tensor:
    """Every other point of a Chebyshev grid: the best that is known for a total degree on a rectangle."""
    degree = basis.degrees[0]
    steps = torch.cartesian_prod(torch.arange(degree + 1), torch.arange(degree + 2))
    return _at_angles(basis, steps[steps.sum(1) % 2 == 0].double() / torch.tensor([degree, degree + 1]))


def _at_angles(basis: FamilyBasis, angles: Tensor) -> Tensor:
    """Chebyshev's points for `angles` [members, axes], in half turns."""
    sigma, rate = -torch.cos(math.pi * angles).nan_to_num(0.0), math.pi / (2 * basis.period)
    fractions = torch.zeros(len(basis), len(basis.family.names), dtype=torch.float64)
    fractions[:, basis.family.axes] = ((1 + torch.asin(sigma * math.sin(rate)) / rate) / 2).clamp(0, 1)
    return basis.family.at(fractions)


def _largest_volume(basis: FamilyBasis) -> Tensor:
    """Approximate Fekete points from a pool that is dense near the boundary: pivoted LU, then swaps."""
    size, generator = len(basis), torch.Generator().manual_seed(0)
    half = max(POOL_FACTOR * size, 600) // 2
    pool = torch.cat([basis.family.sample(half, generator, True), basis.family.sample_boundary(half, generator)])
    # Pieces of a fixed size give the same digits, and so the same members, on any count of cores.
    rows = max(256, PIECE_NUMBERS // size)
    factors, pivots, _ = torch.linalg.lu_factor_ex(torch.cat(spread(basis, pool.split(rows))))
    order = list(range(len(pool)))
    for row, pivot in enumerate(pivots.tolist()):
        order[row], order[pivot - 1] = order[pivot - 1], order[row]
    # Row i holds the values, at candidate i, of the chosen members' Lagrange functions.
    divided = partial(torch.linalg.solve_triangular, factors[:size], upper=False, left=False, unitriangular=True)
    lagrange = torch.cat(spread(lambda piece: divided(piece).contiguous(), factors[size:].split(rows)))
    for _ in range(int(SWAP_WORK / lagrange.numel())):
        candidate = int(torch.maximum(lagrange.amax(1), -lagrange.amin(1)).argmax())
        member = int(lagrange[candidate].abs().argmax())
        gain = float(lagrange[candidate, member])
        if not abs(gain) > SWAP_GAIN:
            break
        row_change, column = lagrange[candidate].clone(), lagrange[:, member].clone()
        row_change[member] -= 1
        column[candidate] += 1
        lagrange.addr_(column, row_change, alpha=-1 / gain)
        lagrange[candidate, member] = 1 / gain
        order[member], order[size + candidate] = order[size + candidate], order[member]
    return pool[order[:size]]
