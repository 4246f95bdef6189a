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
        self.fractions, self.weights = fractions.to(device), weights.to(device)  # [nodes]
        self.mixing = mixing.to(device)  # [2·order + 1, size]
        self.values = (stable @ mixing).to(device)  # [nodes, size]

    @cached_property
    def slopes(self) -> Tensor:
        return 2 * series_slopes(2 * self.fractions - 1, len(self.mixing), self.period).T @ self.mixing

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
