"""A surface as the paper writes it: coefficients of plain sines and cosines."""

import itertools
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.family import FamilyBasis, middle_angles
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.series import from_harmonics, series, to_harmonics
from fourier_ocp.errors import InputError

MAX_ENTRIES = 5e7
# Plain sines and cosines of a higher order, and the default period, cancel beyond what float64 holds.
PROJECTED_ORDER, PROJECTED_TIMES = 6, 2000


@dataclass(frozen=True)
class PaperCoefficients:
    """With θ = 2πt/(period·T), and φᵢ = 2πxᵢ/(period·width of xᵢ's range) for each axis of the family.

    `real["sc"][component, m, n]` multiplies sin(mθ)·cos(nφ), and so on, with one letter for time and one for each
    axis. `complex[component, M + m, N + n]` multiplies exp(i(mθ + nφ)). `round_trip_error` is what the conversion
    loses, relative to the largest coefficient in the stable basis; a long period or a high order makes it large.
    For a solution of several segments or patches it includes what the projection onto one series loses.
    """

    real: dict[str, np.ndarray]
    complex: np.ndarray
    round_trip_error: float

    @property
    def letters(self) -> dict[str, np.ndarray]:
        """The paper's a, b, c, d, ...: the entries of `real`, sines first."""
        if len(self.real) > 26:
            raise InputError(f"There are {len(self.real)} arrays, too many for letters. Use `real`.")
        return {chr(ord("a") + index): array for index, array in enumerate(self.real.values())}


def _along_each_axis(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    for axis, matrix in enumerate(matrices, 1):
        array = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    return array


def _to_exponentials(order: int) -> np.ndarray:
    matrix = np.zeros((2 * order + 1, 2 * order + 1), complex)
    matrix[order, 0] = 1
    for k in range(1, order + 1):
        matrix[[order + k, order - k], 2 * k - 1] = -0.5j, 0.5j
        matrix[[order + k, order - k], 2 * k] = 0.5
    return matrix


def _as_one_series(atlas: Atlas, basis: FamilyBasis, name: str) -> tuple[torch.Tensor, float]:
    """The least-squares fit, and the most that it misses at the members of that fit, over the largest value."""
    members = matched_members(basis)
    if len(atlas.branches) > 1:
        members = torch.cat([members, basis.family.sample(4 * len(basis), torch.Generator().manual_seed(0), True)])
    curves, across = atlas.curves(members), basis(members)
    fractions = (torch.arange(PROJECTED_TIMES, dtype=torch.float64) + 0.5) / PROJECTED_TIMES
    values = curves.mesh.along(getattr(curves, name), fractions, curves.horizon, curves.shifts).mT
    table = series(2 * fractions - 1, 2 * PROJECTED_ORDER + 1, basis.period)
    fitted = torch.tensordot(torch.linalg.pinv(across), values @ torch.linalg.pinv(table), 1)
    loss = (torch.tensordot(across, fitted, 1) @ table - values).abs().max() / values.abs().max().clamp(min=1e-300)
    return fitted, float(loss)


def paper_coefficients(atlas: Atlas, name: str) -> PaperCoefficients:
    surfaces, family, refit_error = atlas.branches[0], atlas.family, 0.0
    basis, coefficients, period = surfaces.basis, surfaces.coefficients[name], surfaces.basis.period
    if surfaces.mesh != Mesh(period=period) or basis.family != family:
        basis = basis if basis.family == family else FamilyBasis.of(family, basis.degrees)
        coefficients, refit_error = _as_one_series(atlas, basis, name)
        patches = f" and {len(atlas.patches)} patches" * (len(atlas.patches) > 1)
        warnings.warn(
            f"This solution has {atlas.most_segments} segments{patches}. These are the coefficients of the nearest "
            f"single series, which is off by {refit_error:.1e} of the largest value. Solve with "
            f"M={' and N=' * bool(patches)} for a single series.",
            stacklevel=3,
        )
    orders = [coefficients.shape[-1] // 2, *((degree + 1) // 2 for degree in basis.degrees)]
    shape = (coefficients.shape[1], *(2 * order + 1 for order in orders))
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"The paper's full tensor would have {math.prod(shape):.1e} entries, above {MAX_ENTRIES:.0e}.")
    if basis.simplex_axes:
        # These polynomials are the limit of an infinite period, so the nearest series of a finite one stands in.
        sample = family.sample(4 * len(basis), torch.Generator().manual_seed(0), near_boundary=True)
        products, values = replace(basis, simplex_axes=0)(sample), basis(sample) @ coefficients.flatten(1)
        fitted = torch.linalg.lstsq(products, values).solution
        refit_error += float((products @ fitted - values).abs().max() / values.abs().max().clamp(min=1e-300))
        coefficients = fitted.reshape(coefficients.shape)
    full = torch.zeros(*shape[2:], *shape[:2], dtype=torch.float64)
    full[tuple(basis.indices.T)] = coefficients if family.axes else coefficients[0]
    stable = full.movedim((-2, -1), (0, 1)).numpy()

    axes = [
        (order, period, phase)
        for order, phase in zip(orders, [math.pi / period, *middle_angles(family, period)], strict=True)
    ]
    raw = _along_each_axis([to_harmonics(*axis).numpy() for axis in axes], stable)
    back = _along_each_axis([from_harmonics(*axis).numpy() for axis in axes], raw)

    # Row m of these picks the coefficient of sin(mθ) or cos(mθ); sin 0 has none.
    picks = {
        "s": [np.vstack([np.zeros(2 * order + 1), np.eye(2 * order + 1)[1::2]]) for order in orders],
        "c": [np.eye(2 * order + 1)[::2] for order in orders],
    }
    real = {
        "".join(kinds): _along_each_axis([picks[kind][axis] for axis, kind in enumerate(kinds)], raw)
        for kinds in itertools.product("sc", repeat=len(orders))
    }
    error = np.abs(back - stable).max() / max(np.abs(stable).max(), np.finfo(float).tiny)
    return PaperCoefficients(
        real, _along_each_axis([_to_exponentials(order) for order in orders], raw), float(error) + refit_error
    )
