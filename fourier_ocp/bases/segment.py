"""The functions on one segment, whose own time s runs from 0 to 1."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor
from torch.nn.functional import linear

from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.series import chebyshev_points, series
from fourier_ocp.bases.time import TimeBasis
from fourier_ocp.modes import ordinary

CPU = torch.device("cpu")


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def interpolation(nodes: np.ndarray, at: np.ndarray, derivative: int = 0) -> np.ndarray:
    """[at, nodes]: from a polynomial's values to its values, its slopes (1) or its integrals from 0 (-1) elsewhere."""
    coefficients: np.ndarray = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    if derivative < 0:
        coefficients = legendre.legint(coefficients, lbnd=-1, scl=0.5)
    elif derivative:
        coefficients = legendre.legder(coefficients, scl=2)
    return legendre.legvander(2 * at - 1, len(coefficients) - 1) @ coefficients


def over_points(matrix: Tensor, values: Tensor) -> Tensor:
    """`matrix @ values` for [members, segments, points, components], as one product in place of many tiny ones."""
    return linear(values.permute(3, 0, 1, 2).contiguous(), matrix).permute(1, 2, 3, 0)


class Radau:
    """Collocation at `count` nodes, of which the last is the segment's end. It damps stiff modes.

    A state is the polynomial through its values at the `points`: the segment's start, and then the nodes.
    """

    @ordinary()
    def __init__(self, count: int, device: torch.device) -> None:
        k = np.arange(count - 1)
        jacobi = np.diag(-1 / ((2 * k + 1) * (2 * k + 3))) + np.diag(np.sqrt(k * (k + 1))[1:] / (2 * k[1:] + 1), -1)
        nodes = np.r_[(np.linalg.eigvalsh(jacobi) + 1) / 2, 1.0]
        self.count, self.device, self.places = count, device, np.r_[0.0, nodes]
        self.points = self.tensor(self.places)
        self.integration = self.tensor(interpolation(nodes, nodes, -1))  # A: from rates to changes since the start
        self.weights = self.integration[-1]
        self.slopes = self.tensor(interpolation(self.places, nodes, 1))  # from the points' values to the nodes' slopes
        # From the costates at the nodes to the multipliers of the integrals.
        self.to_multipliers = -torch.linalg.inv_ex(self.integration.T).inverse * self.weights
        # And back, to the costates at all points.
        self.to_costates = -torch.cat([torch.ones_like(self.weights)[None], self.integration.T / self.weights[:, None]])

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=torch.float64, device=self.device)

    @lru_cache(maxsize=256)  # noqa: B019 (`radau` keeps every instance anyway)
    @ordinary()
    def to_series(self, period: float) -> Tensor:
        """[functions, points]: from a state's values to the coefficients of `series`, whose count is odd."""
        places = chebyshev_points((self.count + 1) // 2 * 2 + 1, period)
        values = torch.from_numpy(interpolation(self.places, (places.numpy() + 1) / 2))
        return torch.linalg.solve(series(places, len(places), period).T, values).to(self.device)


radau = lru_cache(maxsize=None)(Radau)


class SegmentRule:
    """A control is a series of order M. The states are richer, which leaves the optimiser nothing to exploit."""

    @ordinary()
    def __init__(self, M: int, M_cos: int, period: float, device: torch.device) -> None:
        self.size = M + M_cos + 1
        self.radau = radau(node_count(2 * max(M, M_cos) + 1, period), device)
        places, functions = torch.from_numpy(self.radau.places), 2 * max(M, M_cos) + 1
        # A parabola lies between its Bernstein coefficients, so bounds on those hold at every time.
        self.bernstein = period == math.inf and functions <= 3
        if self.bernstein:
            mixing = torch.tensor([[3, 2, 3], [-4, 0, 4], [1, -2, 1]] if M or M_cos else [[8]], dtype=torch.float64) / 8
            bounded = torch.eye(functions, dtype=torch.float64)
        else:
            mixing = TimeBasis(M, M_cos, period, 2 * functions + 2, CPU).mixing
            samples = torch.cat([places, (places[1:] + places[:-1]) / 2])
            bounded = series(2 * samples - 1, functions, period).T @ mixing
        values, weights = series(2 * places - 1, functions, period).T @ mixing, radau(self.radau.count, CPU).weights
        weighted = values[1:].T * weights
        self.mixing = mixing.to(device)  # [functions of `series`, size]
        self.values = values.to(device)  # [points, size]
        self.bounded = bounded.to(device)  # [rows, size]: what must lie within a control's bounds
        self.projection = torch.linalg.solve(weighted @ values[1:], weighted).to(device)  # [size, nodes]

    def collocation(self, on_states: bool) -> Tensor:
        """[size, nodes]: to where a path equality is imposed. At more places, it would contradict itself.

        One on the states alone holds at the start already, and gets Lobatto's other points: on Radau's, the error of
        a constraint on positions would triple with each segment.
        """
        lobatto = np.r_[(legendre.legroots(legendre.legder(np.eye(self.size + 1)[-1])) + 1) / 2, 1.0]
        places = lobatto if on_states else radau(self.size, CPU).places[1:]
        return self.radau.tensor(interpolation(self.radau.places[1:], places))


segment_rule = lru_cache(maxsize=64)(SegmentRule)


def node_count(functions: int, period: float) -> int:
    """A series of a short period ripples faster in the middle than a polynomial with as many coefficients."""
    return round(functions / np.sinc(1 / (2 * period))) + max(min(2, functions), functions // 4)


@dataclass(frozen=True)
class Grid:
    """All that is chosen in time: the mesh, and the controls' order on each of its segments. At 0 they are constant."""

    mesh: Mesh
    M: int
    M_cos: int

    @property
    def order(self) -> int:
        return max(self.M, self.M_cos)

    @property
    def nodes(self) -> int:
        return node_count(2 * self.order + 1, self.mesh.period)

    def unknowns(self, states: int, controls: int) -> int:
        """On one segment, without the border."""
        return (self.nodes + 1) * states + (2 * self.order + 1) * controls
