"""From values at members to the coefficients of the family's functions."""

from functools import partial

import torch
from torch import Tensor

from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.cores import dense_algebra


def _solve_by_qr(q: Tensor, r: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(r, q.mT @ values, upper=True)


class Fitting:
    """Least squares for `functions` [members, functions]. With as many of each, it interpolates at less cost."""

    def __init__(self, functions: Tensor) -> None:
        self._shape = functions.shape
        with dense_algebra(functions.numel() * functions.shape[-1]):
            if functions.shape[-1] == functions.shape[-2]:
                self._solve = partial(torch.linalg.lu_solve, *torch.linalg.lu_factor_ex(functions)[:2])
            else:
                self._solve = partial(_solve_by_qr, *torch.linalg.qr(functions))

    def __call__(self, values: Tensor) -> Tensor:
        """[members, numbers] -> [functions, numbers]."""
        with dense_algebra(values.numel() * self._shape[-1]):
            return self._solve(values)


def can_fit(basis: FamilyBasis, members: Tensor) -> bool:
    """Whether `members` determine every coefficient."""
    if len(members) < len(basis):
        return False
    values = basis(members)
    return bool((torch.linalg.qr(values, mode="r").R.diagonal().abs() > 1e-11 * values.norm(dim=0).clamp(min=1)).all())
