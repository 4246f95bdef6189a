"""Chooses the mesh: the first one, knots at the breaks, and where to split or raise the order."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.adapt.rollout import even_grid
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.series import series
from fourier_ocp.check.residuals import Residuals
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.model import Model

FIRST_SEGMENTS = 12
# The worst segments that together hold this share of a member's error are split.
BULK = 0.8
# One series is worth a higher order while its last coefficients are below this share of the control's size,
TAIL = 0.02
# and while it has at most this many unknowns, whose cube is its cost.
MOST_UNKNOWNS = 330
# A solution on segments goes back to one series that follows it to this share of its size.
MISFIT = 2e-3
# Segments get a higher order, up to this one, when a smooth solution needs this share of them split.
HIGHEST_ORDER, WIDESPREAD = 3, 0.6
# A free horizon cannot pass a knot at a break, so such a knot goes once the horizon is this near.
PRESSED = 0.98
SHORTEST = 1e-9


def breaks_within(model: Model, horizons: Tensor) -> list[float]:
    end = float(horizons.min()) * (PRESSED if model.free else 1 - SHORTEST)
    return [moment for moment in model.breaks if moment < end]


def with_breaks(model: Model, mesh: Mesh, horizons: Tensor) -> Mesh:
    """`mesh` with a knot at each break before the shortest of `horizons`. Knots that would leave slivers go."""
    breaks, horizon = np.array(breaks_within(model, horizons)), float(horizons.mean())
    knots = np.array(mesh.offsets) + np.array(mesh.shares) * horizon
    missing = breaks[np.abs(breaks[:, None] - knots).min(1) > 1e-13 * horizon]
    last = float(breaks.max(initial=0)) * model.free
    if not len(missing) and math.isclose(last, mesh.last_pin):
        return mesh
    inner, room = knots[1:-1], np.minimum(np.diff(knots)[1:], np.diff(knots)[:-1])
    stays = (np.abs(inner[:, None] - missing) > room[:, None] / 4).all(1)
    stays &= (np.abs(inner[:, None] - breaks) > SHORTEST * horizon).all(1)
    mesh = Mesh.at((np.sort(np.r_[0, inner[stays], breaks, horizon]) / horizon).tolist(), mesh.period)
    return mesh.pinned(last, horizon) if last else mesh


def coarse_grid(model: Model, horizons: Tensor, most: int = FIRST_SEGMENTS) -> Grid:
    return Grid(with_breaks(model, Mesh.even(min(most, FIRST_SEGMENTS)), horizons), 1, 1)


def grid_with_breaks(model: Model, grid: Grid, horizons: Tensor, most: int = FIRST_SEGMENTS) -> Grid:
    """`grid` with a knot at each break. A single series that lacks one gives way to segments."""
    if (mesh := with_breaks(model, grid.mesh, horizons)) == grid.mesh:
        return grid
    return replace(grid, mesh=mesh) if len(grid.mesh) > 1 else coarse_grid(model, horizons, most)


def is_cheap(model: Model, grid: Grid) -> bool:
    return grid.nodes * len(model.states) + 2 * grid.order * len(model.controls) <= MOST_UNKNOWNS


def fitting_series(model: Model, curves: Curves, scales: Scales, first: Grid, most: int) -> Grid | None:
    """One segment, of the order of `first` or a little higher, if that can follow `curves`."""
    if breaks_within(model, curves.horizon):
        return None
    fractions = even_grid(model, 200)
    values = torch.cat([curves.state_at(fractions) / scales.state, curves.control_at(fractions) / scales.control], -1)
    values = values - values[:, :1]
    for grid in (first, raised(first, 1.6, most), raised(first, 2.5, most)):
        if grid.order <= 30 and is_cheap(model, grid):
            basis = torch.linalg.qr(series(2 * fractions - 1, 2 * grid.order + 1, grid.mesh.period).T).Q
            if (values - basis @ (basis.T @ values)).square().mean(1).max() < MISFIT**2:
                return grid
    return None


def counted_mesh(model: Model, count: int, horizons: Tensor, period: float) -> Mesh:
    """`count` segments, as even as they can be with a knot at each break; quite even, if too few for that."""
    pieces = with_breaks(model, Mesh.even(1, period), horizons)
    if len(pieces) > count:
        return Mesh.even(count, period)
    lengths = pieces.widths(horizons).cpu().numpy()
    parts = np.ones(len(pieces), int)
    for _ in range(count - len(pieces)):
        parts[np.argmax(lengths / parts)] += 1
    return pieces.split(parts.tolist())


def _bulk(errors: Tensor, goal: float) -> Tensor:
    """[segments]: those that hold most of the sum of `errors`, for any member whose sum is above `goal`."""
    errors = errors.clamp(max=1e100)
    ranked, total = errors.sort(1, descending=True).values, errors.sum(1, keepdim=True)
    enough = torch.minimum(BULK * total, 1.5 * (total - goal / 2))
    bar = ranked.gather(1, (ranked.cumsum(1) < enough).sum(1, keepdim=True))
    # Equal errors, as a symmetric problem has them, must not be told apart by their rounding.
    return ((errors >= 0.9 * bar) & (total > goal)).any(0)


def parts_needed(found: Residuals, typical_cost: float, goal: float) -> Tensor:
    """[segments]: into how many each should be split."""
    breach, defect = found.breach.amax(0), found.defect.amax(0)
    marked = _bulk(found.cost_errors(typical_cost), goal) | _bulk(found.defect, goal)
    marked |= breach > (breach.max() / 100).clamp(min=goal, max=max(1e-2, goal))
    return 1 + marked * (1 + 2 * (torch.maximum(defect, breach) > max(1e-2, goal)))


def falls_quickly(curves: Curves, scales: Scales) -> bool:
    tails = [(curves.drive[..., -2:] / scales.control[:, None]), (curves.state[..., -2:] / scales.state[:, None])]
    return all((tail.abs() < TAIL).all() for tail in tails)


def raised(grid: Grid, growth: float, most: int) -> Grid:
    M = min(max(grid.order + (2 if len(grid.mesh) == 1 else 1), round(growth * grid.order)), max(most, grid.order))
    return Grid(grid.mesh, M, M)


@dataclass(frozen=True)
class Mesher:
    """Refines a grid as far as it is free to."""

    model: Model
    splits: bool
    raises: bool
    max_M: int
    max_segments: int  # besides one for each break

    def doubled(self, grid: Grid, curves: Curves) -> Grid:
        """For members that failed, whose residuals say nothing."""
        if not self.splits:
            return raised(grid, 1.6, self.max_M) if self.raises else grid
        if len(grid.mesh) == 1:
            return coarse_grid(self.model, curves.horizon, self.max_segments)
        fits = 2 * len(grid.mesh) <= self.max_segments + len(self.model.breaks)
        return replace(grid, mesh=grid.mesh.split([2] * len(grid.mesh))) if fits else grid

    def refined(
        self,
        grid: Grid,
        curves: Curves,
        scales: Scales,
        found: Residuals,
        typical_cost: float,
        goal: float,
        smooth: bool,
    ) -> tuple[Grid, str]:
        """The next grid; or the same, and the limit that stops it, if one does. `smooth`: no limit or kink is met."""
        model = self.model
        higher = raised(grid, 1.3 if found.error(typical_cost).max() < 10 * goal else 1.6, self.max_M)
        if not self.splits:
            stopped = f"search.max_M={self.max_M} was reached" if self.raises and higher.order == grid.order else ""
            return (higher if self.raises else grid), stopped
        can_raise = smooth and higher.order > grid.order
        if len(grid.mesh) == 1:
            if can_raise and is_cheap(model, higher) and falls_quickly(curves, scales):
                return higher, ""
            finer = coarse_grid(model, curves.horizon, self.max_segments)
            return (finer if len(finer.mesh) > 1 else higher), f"search.max_segments={self.max_segments} was reached"
        parts = parts_needed(found, typical_cost, goal)
        if can_raise and grid.order < HIGHEST_ORDER and parts.max() == 2 and (parts > 1).double().mean() > WIDESPREAD:
            return higher, ""
        parts[curves.mesh.widths(curves.horizon) < SHORTEST] = 1
        if (excess := int(parts.sum()) - self.max_segments - len(model.breaks)) > 0:
            worst = torch.maximum(found.cost_errors(typical_cost), torch.maximum(found.defect, found.breach)).amax(0)
            order = worst.argsort()
            spared = (parts[order] - 1).cumsum(0) - (parts[order] - 1) < excess
            parts[order[spared]] = 1
        limit = f"search.max_segments={self.max_segments} was reached" if excess > 0 else ""
        return replace(grid, mesh=grid.mesh.split(parts.tolist())), limit
