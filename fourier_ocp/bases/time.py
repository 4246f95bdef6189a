"""The functions of time on a quadrature rule. Time runs over [0, 1], as a fraction of the horizon."""

import math
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.series import from_harmonics, series, series_slopes, to_harmonics


@lru_cache(maxsize=32)
def lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Lobatto nodes and weights on [0, 1]. Both ends are nodes, so constraints are seen there too."""
    k = np.arange(1, count - 2)
    coupling = np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3)))
    inner = np.linalg.eigvalsh(np.diag(coupling, -1)) if count > 2 else np.empty(0)
    nodes = np.r_[-1.0, inner, 1.0]
    legendre = np.polynomial.legendre.legval(nodes, np.eye(count)[-1])
    return (nodes + 1) / 2, 1 / (count * (count - 1) * legendre**2)


class TimeBasis:
    """The span of M sines and M_cos + 1 cosines. Its functions are `series` times the matrix `mixing`.

    They are orthonormal on the rule, the first is 1, and their frequency rises; with `raw` they are the paper's.
    """

    def __init__(self, M: int, M_cos: int, period: float, nodes: int, device: torch.device, raw: bool = False) -> None:
        self.M, self.M_cos, self.period = M, M_cos, period
        self.size = M + M_cos + 1
        order = max(M, M_cos)
        self.harmonics = [k for k in range(2 * order + 1) if (k + 1) // 2 <= (M if k % 2 else M_cos)]
        fractions, weights = (torch.from_numpy(array) for array in lobatto(nodes))
        stable = series(2 * fractions - 1, 2 * order + 1, period).T
        if raw:
            mixing = from_harmonics(order, period, math.pi / period)[:, self.harmonics]
        else:
            span = self._span(order)
            factor = torch.linalg.qr(weights.sqrt()[:, None] * stable @ span, mode="r").R
            mixing = torch.linalg.solve_triangular(
                factor * factor.diagonal().sign()[:, None], span, upper=True, left=False
            )
        slopes = 2 * series_slopes(2 * fractions - 1, 2 * order + 1, period).T @ mixing
        tests = mixing[:, :-1]
        if M_cos != M and not raw:
            # The slopes of such a span may be orthogonal to one of its own first functions, so they test themselves.
            root = weights.sqrt()[:, None]
            tests = torch.linalg.lstsq(root * stable, torch.linalg.qr(root * slopes[:, 1:]).Q).solution
        self.test_mixing, self.tests = tests.to(device), (stable @ tests).to(device)  # size − 1 orthonormal columns
        self.fractions, self.weights = fractions.to(device), weights.to(device)  # [nodes]
        self.mixing = mixing.to(device)  # [2·order + 1, size]
        self.values, self.slopes = (stable @ mixing).to(device), slopes.to(device)  # [nodes, size]

    def _span(self, order: int) -> Tensor:
        """Columns that span the kept harmonics. Those are nearly dependent, so the dropped ones are removed instead."""
        identity = torch.eye(2 * order + 1, dtype=torch.float64)
        dropped = [k for k in range(2 * order + 1) if k not in self.harmonics]
        if not dropped:
            return identity
        shared = 2 * min(self.M, self.M_cos) + 1
        readers = to_harmonics(order, self.period, math.pi / self.period)[dropped, shared:]
        kept = torch.linalg.svd(readers / readers.norm(dim=1, keepdim=True)).Vh[len(dropped) :].T
        # A rotation to echelon form puts the lower frequencies first.
        echelon = torch.linalg.qr(kept.flip(0).T).R.T.flip(0, 1)
        return torch.block_diag(identity[:shared, :shared], echelon)

    @cached_property
    def projection(self) -> Tensor:
        """[nodes, size]: from values at the nodes to the coefficients of an orthonormal basis."""
        return self.weights[:, None] * self.values

    @cached_property
    def antiderivative(self) -> Tensor:
        """[size, size − 1]: the series that starts at 0 and whose slope has the given products with `tests`."""
        conditions = torch.cat([self.tests.T * self.weights @ self.slopes, self.values[:1]])
        return torch.linalg.inv_ex(conditions).inverse[:, :-1]

    @cached_property
    def integration(self) -> Tensor:
        """[nodes, size]: from a rate at the nodes to the coefficients of its Galerkin integral."""
        return self.weights[:, None] * self.tests @ self.antiderivative.T

    @cached_property
    def slope_products(self) -> Tensor:
        """[size, size]: the quadratic form of a series' mean square slope."""
        return self.slopes.T @ (self.weights[:, None] * self.slopes)

    @cached_property
    def value_pairs(self) -> Tensor:
        """[nodes, size²]: one product with this turns pointwise second derivatives into a Hessian block."""
        return (self.values[:, :, None] * self.values[:, None, :]).flatten(1)

    @cached_property
    def integral_pairs(self) -> Tensor:
        return (self.integration[:, :, None] * self.values[:, None, :]).flatten(1)
