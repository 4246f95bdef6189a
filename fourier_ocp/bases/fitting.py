"""From values at members to the coefficients of the family's functions."""

import torch
from torch import Tensor

from fourier_ocp.cores import dense_algebra


class Fitting:
    """Least squares for `functions` [..., members, functions]. With as many of each, it interpolates at less cost."""

    def __init__(self, functions: Tensor) -> None:
        self.square = functions.shape[-1] == functions.shape[-2]
        with dense_algebra(functions.numel() * functions.shape[-1]):
            self.factors = torch.linalg.lu_factor_ex(functions)[:2] if self.square else torch.linalg.qr(functions)

    def __call__(self, values: Tensor) -> Tensor:
        """[..., members, numbers] -> [..., functions, numbers]."""
        if self.square:
            return torch.linalg.lu_solve(*self.factors, values)
        q, r = self.factors
        return torch.linalg.solve_triangular(r, q.mT @ values, upper=True)
