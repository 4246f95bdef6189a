"""Chooses the mesh: the first one, knots at the breaks, and where to split or raise the order."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh, nearest_gaps
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.series import DEFAULT_PERIOD, series
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.residuals import Residuals
from fourier_ocp.members.rollout import even_grid
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings, knot_fractions
from fourier_ocp.tuning import (
    BULK,
    FIRST_SEGMENTS,
    HIGHEST_ORDER,
    PAPER_ORDER,
    PHASE_SEGMENTS,
    PRESSED,
    SERIES_MISFIT,
    SERIES_TAIL,
    SERIES_UNKNOWNS,
    SHORTEST_SEGMENT,
    WIDESPREAD,
)


def breaks_within(model: Model, horizons: Tensor) -> list[float]:
    end = float(horizons.min()) * (PRESSED if model.free else 1 - SHORTEST_SEGMENT)
    return [moment for moment in model.breaks if moment < end]


def with_breaks(model: Model, mesh: Mesh, horizons: Tensor) -> Mesh:
    """`mesh` with a knot at each break before the shortest of `horizons`. Knots that would leave slivers go."""
    breaks, horizon = np.array(breaks_within(model, horizons)), float(horizons.mean())
    knots = np.array(mesh.offsets) + np.array(mesh.shares) * horizon
    missing = breaks[nearest_gaps(breaks, knots) > 1e-13 * horizon]
    last = float(breaks.max(initial=0)) * model.free
    if not len(missing) and math.isclose(last, mesh.last_pin):
        return mesh
    inner, room = knots[1:-1], np.minimum(np.diff(knots)[1:], np.diff(knots)[:-1])
    stays = (nearest_gaps(inner, missing) > room / 4) & (nearest_gaps(inner, breaks) > SHORTEST_SEGMENT * horizon)
    mesh = Mesh.at((np.sort(np.r_[0, inner[stays], breaks, horizon]) / horizon).tolist(), mesh.period)
    return mesh.pinned(last, horizon) if last else mesh


def coarse_grid(model: Model, horizons: Tensor, most: int = FIRST_SEGMENTS) -> Grid:
    count = min(most, FIRST_SEGMENTS)
    each = max(math.ceil(count / model.phases), min(PHASE_SEGMENTS, count // 2))
    return Grid(with_breaks(model, Mesh.even(each * model.phases), horizons), 1, 1)


def grid_with_breaks(model: Model, grid: Grid, horizons: Tensor, most: int = FIRST_SEGMENTS) -> Grid:
    """`grid` with a knot at each break. A single series that lacks one gives way to segments."""
    if (mesh := with_breaks(model, grid.mesh, horizons)) == grid.mesh:
        return grid
    return replace(grid, mesh=mesh) if len(grid.mesh) > 1 else coarse_grid(model, horizons, most)


def is_cheap(model: Model, grid: Grid) -> bool:
    return grid.nodes * len(model.states) + 2 * grid.order * len(model.controls) <= SERIES_UNKNOWNS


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
            if (values - basis @ (basis.T @ values)).square().mean(1).max() < SERIES_MISFIT**2:
                return grid
    return None


def counted_mesh(model: Model, count: int, horizons: Tensor, period: float) -> Mesh:
    """`count` segments for each phase, as even as a knot at each break allows; quite even, if too few for those."""
    pieces = with_breaks(model, Mesh.even(1, period), horizons)
    if len(pieces) > (count := count * model.phases):
        return Mesh.even(count, period)
    lengths = pieces.widths(horizons).cpu().numpy()
    parts = np.ones(len(pieces), int)
    for _ in range(count - len(pieces)):
        parts[np.argmax(lengths / parts)] += 1
    return pieces.split(parts.tolist())


def first_sizes(settings: Settings) -> tuple[int, int]:
    """The count of segments, and the order on each."""
    basis, segments = settings.basis, settings.basis.segments
    count = len(knot_fractions(segments)) - 1 if isinstance(segments, list) else segments or 1
    chosen = PAPER_ORDER if settings.method == "paper" else min(settings.search.M, settings.search.max_M)
    return count, max(basis.M or (chosen if count == 1 else 1), basis.M_cos or 0)


def given_grid(model: Model, settings: Settings, horizons: Tensor) -> Grid:
    """The grid that the settings ask for. Where they are silent it has one segment."""
    basis, (count, order) = settings.basis, first_sizes(settings)
    M = basis.M or order
    M_cos = M if basis.M_cos is None else basis.M_cos
    # Polynomials have no sines and cosines to count apart.
    period = basis.period or (DEFAULT_PERIOD if count == 1 or M_cos != M else math.inf)
    if isinstance(basis.segments, list):
        knots = (np.arange(model.phases)[:, None] + knot_fractions(basis.segments)[1:]) / model.phases
        return Grid(Mesh.at([0.0, *knots.flat], period), M, M_cos)
    return Grid(counted_mesh(model, count, horizons, period), M, M_cos)


def plain_mesh(curves: Curves) -> Mesh:
    """The first member's knots as plain fractions, which suit any other horizon and any other arcs."""
    knots = curves[:1].knots.flatten()
    inner = knots[1:-1][(knots.diff()[:-1] > SHORTEST_SEGMENT) & (knots[1:-1] < 1 - SHORTEST_SEGMENT)]
    return Mesh.at([0.0, *inner.tolist(), 1.0], curves.mesh.period)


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
    return all((tail.abs() < SERIES_TAIL).all() for tail in tails)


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

    @classmethod
    def of(cls, model: Model, settings: Settings) -> "Mesher":
        search = settings.search
        return cls(model, settings.chooses_mesh, settings.basis.M is None, search.max_M, search.max_segments)

    def doubled(self, grid: Grid, curves: Curves) -> Grid:
        """For members that failed, whose residuals say nothing."""
        if not grid.order:
            return Grid(grid.mesh, 1, 1)
        if not self.splits:
            return raised(grid, 1.6, self.max_M) if self.raises else grid
        if len(grid.mesh) == 1:
            return coarse_grid(self.model, curves.horizon, self.max_segments)
        fits = 2 * len(grid.mesh) <= self.max_segments + len(self.model.breaks)
        return replace(grid, mesh=grid.mesh.split([2] * len(grid.mesh))) if fits else grid

    def refined(
        self, solver: MemberSolver, curves: Curves, found: Residuals, typical_cost: float, goal: float, smooth: bool
    ) -> tuple[Grid, str]:
        """The next grid; or the same, and the limit that stops it, if one does. `smooth`: no limit or kink is met."""
        model, grid, scales = self.model, solver.grid, solver.scales
        if not grid.order:
            return Grid(grid.mesh, 1, 1), ""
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
        parts[curves.mesh.widths(curves.horizon) < SHORTEST_SEGMENT] = 1
        if (excess := int(parts.sum()) - self.max_segments - len(model.breaks)) > 0:
            worst = torch.maximum(found.cost_errors(typical_cost), torch.maximum(found.defect, found.breach)).amax(0)
            order = worst.argsort()
            spared = (parts[order] - 1).cumsum(0) - (parts[order] - 1) < excess
            parts[order[spared]] = 1
        limit = f"search.max_segments={self.max_segments} was reached" if excess > 0 else ""
        return replace(grid, mesh=grid.mesh.split(parts.tolist())), limit
