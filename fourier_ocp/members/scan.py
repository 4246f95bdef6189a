"""Scans a problem's methods for what a mesh could step over, or Newton's method stumble on."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import nearest_gaps
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.tables import table_corners
from fourier_ocp.problems.gradients import require_true_gradients
from fourier_ocp.problems.methods import METHODS, PATH
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.table import recorded_lookups

TIMES = 20_000
# A jump or a kink stands out from its neighbours by this factor.
CONTRAST = 8.0
# A feature is narrow when a polynomial of this degree misses it by this share, on less than this share of the horizon.
DEGREE, MISFIT, NARROW = 6, 1e-2, 1 / 40
LINES, LINE_POINTS = 24, 129


def _points(model: Model, scales: Scales, curves: Curves, count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """t, x, u and the members: [count, ...], spread along the paths."""
    rows = torch.arange(count, device=model.device) % len(curves)
    fractions = (model.tensor(range(count))[:, None] + 0.618) / count
    some = curves[rows]
    x, u, _ = (part[:, 0] for part in some.at(fractions))
    return fractions[:, 0] * some.horizon, x, u, some.members


def _noise(model: Model, sizes: Tensor, count: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return sizes * model.tensor(torch.rand(count, len(sizes), generator=generator, dtype=torch.float64) - 0.3)


def _in_time(model: Model, scales: Scales, curves: Curves) -> Callable[[Tensor], Tensor]:
    """The methods along the path as a function of time alone, at two other points: [times] -> [series, times]."""
    _, x, u, members = _points(model, scales, curves, 2)
    # A feature may be multiplied by a state, a control or a choice that is zero on these paths.
    x[0] += 0.01 * _noise(model, scales.state, 1)[0].abs()
    u = (u + 0.1 * _noise(model, scales.control, 2)).clamp(model.control_low, model.control_high)
    choices = model.family.choices(members) + 0.01 * _noise(model, scales.choice, 2).abs()
    members = model.family.with_choices(members, choices.clamp(model.choice_low, model.choice_high))

    def values(times: Tensor) -> Tensor:
        t = times.expand(2, -1)
        point = model.point(t, *(part[:, None].expand(*t.shape, -1) for part in (x, u, members)))
        parts = [model.call(name, point) for name in METHODS if name in model.methods and METHODS[name].place == PATH]
        return torch.cat([part.mT for part in parts], 1).flatten(0, 1)

    return values


def _find_breaks(values: Callable[[Tensor], Tensor], times: Tensor, table: Tensor, known: list[float]) -> list[float]:
    """Where a method jumps or bends, and times that hem in its narrow features. `table` is `values` at even `times`."""
    end, table = float(times[-1]), table.nan_to_num_(0, 0, 0)
    low, high = table.amin(1), table.amax(1)
    varies = high - low > 1e-11 * torch.maximum(low.abs(), high.abs())
    if not varies.any():
        return []
    spread, noise = (high - low)[varies, None], 1e-13 * table[varies].abs().amax(1, keepdim=True)
    table = table[varies]

    # A jump or a bend shows in two neighbouring second differences, and in no others.
    bends = _stand_out(table.diff(n=2).abs(), 1e-9 * spread + noise).any(0).nonzero()[:, 0]
    first, last = times[(bends - 1).clamp(min=0)], times[(bends + 3).clamp(max=TIMES)]
    if len(bends):
        # Each side goes on as a straight line, and a time belongs to the side whose line it is nearer to.
        step = end / TIMES / 4
        anchors = [first, last]
        levels = [values(at)[varies] for at in anchors]
        slopes = [
            (values(at + sign * step)[varies] - level) / (sign * step)
            for at, level, sign in zip(anchors, levels, (1, -1), strict=True)
        ]
        for _ in range(45):
            middle = (first + last) / 2
            here = values(middle)[varies]
            early, late = (
                ((here - level - slope * (middle - at)) / spread).abs().nan_to_num(0, 0, 0).sum(0)
                for at, level, slope in zip(anchors, levels, slopes, strict=True)
            )
            first, last = torch.where(early <= late, middle, first), torch.where(early <= late, last, middle)
    found = np.sort(last.cpu().numpy())
    found = found[(np.diff(found, prepend=0) > 1.5 * end / TIMES) & (found < end * (1 - 1.5 / TIMES))]
    edges = np.unique(np.r_[0, np.ceil(np.r_[found, known] / end * TIMES).clip(max=TIMES), TIMES].astype(int))
    scaled = (table / spread).cpu().numpy()
    narrow = {index for piece in pairwise(edges) for index in _hem_in(scaled, *piece)} - set(edges)
    return sorted([*found.tolist(), *(index * end / TIMES for index in map(int, narrow))])


def with_found_breaks(model: Model, scales: Scales, curves: Curves) -> list[float]:
    """The model's breaks, and those that a scan adds. A free horizon may yet grow beyond that of `curves`."""
    if model.traced is not None and not model.traced.reads_time:
        return model.breaks
    end = min(float(curves.horizon.max()) * (1 + model.free), model.horizon_limits[1])
    values, known = _in_time(model, scales, curves), model.breaks
    times = torch.linspace(0, end, TIMES + 1, dtype=torch.float64, device=model.device)
    with recorded_lookups() as lookups:
        table = values(times)
    corners = table_corners(values, times, lookups)
    known = sorted(known + _apart(corners, [0, *known, end], 100 * model.inset * end))
    return sorted(known + _apart(_find_breaks(values, times, table, known), known, 2 * end / TIMES))


def _apart(found: list[float], known: list[float], distance: float) -> list[float]:
    """Those that are farther than `distance` from all `known` ones, which are sorted, and from each other."""
    times = np.sort(found)
    clear = nearest_gaps(times, known) > distance
    return times[clear & (np.diff(times, prepend=-math.inf) > min(distance, 1e-9 * times.max(initial=0)))].tolist()


def _stand_out(sizes: Tensor, least: Tensor) -> Tensor:
    """[series, places]: the peaks that are far above what lies two places away on both sides."""
    # Near an end there is only one side, on which an inflection would make a peak. So it is read further in as well.
    padded = torch.cat([sizes[:, 4:6], sizes, sizes[:, -6:-4]], 1)
    around = torch.maximum(padded[:, :-4], padded[:, 4:])
    return (sizes > CONTRAST * around + least) & (sizes >= max_pool1d(sizes, 3, 1, 1))


def _hem_in(table: np.ndarray, first: int, last: int) -> list[int]:
    """The ends of the narrow pieces into which columns `first` to `last` must be halved for polynomials to fit."""
    inner = table[:, first + 1 : last - 1]
    if inner.shape[1] > 2 * DEGREE:
        basis = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, inner.shape[1]), DEGREE))[0]
        if np.abs(inner - inner @ basis @ basis.T).max() > MISFIT:
            middle = (first + last) // 2
            return _hem_in(table, first, middle) + _hem_in(table, middle, last)
    return [first, last] if last - first < NARROW * TIMES else []


def require_true_gradients_along(model: Model, scales: Scales, curves: Curves) -> None:
    """A lost term may be too small to see near the start, where the problem was first tried."""
    sizes = torch.cat([curves.horizon.mean()[None], scales.state, scales.control, scales.choice])
    require_true_gradients(model, *_points(model, scales, curves, LINES), sizes)


def methods_with_kinks(model: Model, scales: Scales, curves: Curves) -> list[str]:
    """The methods whose value or slope jumps near the paths, as a function of the states, controls and choices."""
    t, x, u, members = _points(model, scales, curves, LINES)
    along = torch.linspace(-0.1, 0.1003, LINE_POINTS, dtype=torch.float64, device=model.device)[:, None, None]
    x, u = x + along * _noise(model, scales.state, LINES), u + along * _noise(model, scales.control, LINES).flip(0)
    choices = model.family.choices(members) + along * _noise(model, scales.choice, LINES).roll(LINES // 2, 0)
    point = model.point(t.expand(x.shape[:-1]), x, u, model.family.with_choices(members, choices))
    low, high = model.tensor(model.state_limits + model.control_limits + model.choice_limits).T
    variables = torch.cat([x, u, choices], -1)
    inside, kinked = ((variables >= low) & (variables <= high)).all(-1)[..., None], []
    for name in (name for name in METHODS if name in model.methods):
        table = torch.where(inside, model.call(name, point), math.nan).flatten(1).T
        noise = 1e-10 * table.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
        if len(table) and _stand_out(table.diff(n=2).abs(), noise).any():
            kinked.append(name)
    return kinked
