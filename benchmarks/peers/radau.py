"""The Radau collocation mesh on [0, 1]."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre


@dataclass(frozen=True)
class Mesh:
    """Equal intervals with `degree` nodes each, the last one at the interval's end."""

    intervals: int
    degree: int

    @property
    def size(self) -> int:
        return self.intervals * self.degree

    @cached_property
    def nodes(self) -> np.ndarray:
        """[size], in order of time."""
        return (np.arange(self.intervals)[:, None] + (self._roots + 1) / 2).ravel() / self.intervals

    @cached_property
    def weights(self) -> np.ndarray:
        """[degree]: the quadrature weights of one interval."""
        return self._to_series[0] / self.intervals

    @cached_property
    def differentiation(self) -> np.ndarray:
        """[degree + 1, degree]: from the values at an interval's start and nodes to the slopes at its nodes."""
        series = np.linalg.inv(legendre.legvander(np.r_[-1, self._roots], self.degree))
        return 2 * self.intervals * legendre.legval(self._roots, legendre.legder(series))

    def interpolation(self, fractions: np.ndarray) -> np.ndarray:
        """[size, times]: from the values at the nodes to those at `fractions`, by each interval's own polynomial."""
        position = np.asarray(fractions) * self.intervals
        interval = np.clip(position.astype(int), 0, self.intervals - 1)
        matrix = np.zeros((len(position), self.intervals, self.degree))
        local = legendre.legvander(2 * (position - interval) - 1, self.degree - 1)
        matrix[np.arange(len(position)), interval] = local @ self._to_series
        return matrix.reshape(len(position), self.size).T

    @cached_property
    def _roots(self) -> np.ndarray:
        return legendre.legroots([0] * (self.degree - 1) + [-1, 1])

    @cached_property
    def _to_series(self) -> np.ndarray:
        return np.linalg.inv(legendre.legvander(self._roots, self.degree - 1))
