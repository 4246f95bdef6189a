"""The error bounds and the decay of the coefficients, for a solution's control; without one, for its state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp import error_bounds
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.timeline import Timeline
from fourier_ocp.problems.family import Family
from fourier_ocp.report.subject import Subject

LINES, SAMPLES = 48, 129


def _measured(solution: Subject) -> str:
    return "drive" if solution.controls else "state"


def decay(solution: Subject) -> dict[str, np.ndarray]:
    """The root mean square of what each order adds to the control's series, in time and across the family.

    Of several patches, it describes the one at the centre.
    """
    basis, drive = solution.surfaces.basis, solution.surfaces.coefficients[_measured(solution)]
    # Functions that are orthonormal on the members, so that the squares add up.
    factor = torch.linalg.qr(basis(matched_members(basis)), mode="r").R / len(basis) ** 0.5
    squares = torch.tensordot(factor, drive, 1).square().mean(1)
    mesh = solution.surfaces.mesh
    (horizon,) = solution.surfaces.at(basis.family.centre(), "horizon")
    squares = mesh.widths(horizon) @ squares.unflatten(1, (len(mesh), -1))
    squares[:, 1:] /= 2
    sizes = {"time": torch.bincount((torch.arange(squares.shape[1]) + 1) // 2, squares.sum(0))}
    if any(basis.degrees):
        degrees = torch.tensor(basis.degrees).clamp(min=1)
        shares = basis.indices / degrees
        shell = shares.amax(1) if basis.is_full_tensor else shares.sum(1)
        orders = (shell * degrees.max() / 2 - 1e-6).ceil().long()
        # The zeros that pad a patch to the others' order would pass for a steep decay.
        used = max(drive.flatten(1).any(1).nonzero().flatten().tolist(), default=0) + 1
        sizes["family"] = torch.bincount(orders[:used], squares.sum(1)[:used])
    return {name: size.sqrt().numpy() for name, size in sizes.items()}


def _into_family(family: Family, fractions: Tensor) -> Tensor:
    """The bounds are for boxes, so a simplex's control is continued to its box along rays from a corner."""
    if family.simplex:
        last = family.given - 1
        fractions[:, :last] /= fractions[:, :last].sum(1, keepdim=True).clamp(min=1)
        fractions[:, last] = 1 - fractions[:, :last].sum(1)
    return family.at(fractions)


def variations(solution: Subject) -> dict[str, np.ndarray]:
    """The mirrored control's total variation along time and each axis, on random lines: [lines, controls]."""
    family, atlas, generator = solution.family, solution.atlas, torch.Generator().manual_seed(0)
    ticks = torch.linspace(0, 1, SAMPLES, dtype=torch.float64)
    anchors = torch.rand(LINES, len(family.names) + 1, generator=generator, dtype=torch.float64)

    def control(fractions: Tensor, times: Tensor) -> Tensor:
        curves = atlas.curves(_into_family(family, fractions))
        return Timeline(family, curves).read("control" if solution.controls else "state", times).nan_to_num()

    found = {"time": error_bounds.total_variation(control(anchors[:, :-1].clone(), ticks), 1)}
    for axis, name in zip(family.axes, family.axis_names, strict=True):
        lines = anchors[:, None].repeat(1, SAMPLES, 1)
        lines[:, :, axis] = ticks
        values = torch.stack([control(line[:, :-1], line[:, -1:])[:, 0] for line in lines])
        found[f"axis {name}"] = error_bounds.total_variation(values, 1)
    return found


def truncation_figures(solution: Subject, target: float) -> dict[str, Any]:
    metrics, family, found = solution.metrics, solution.family, variations(solution)
    squares = [float(np.mean(variation**2)) for variation in found.values()]
    # For segments, the one series that has as many coefficients.
    functions = solution.atlas.most_segments * (2 * min(metrics["M"], metrics["M_cos"]) + 1)
    # A run that ended early may have a constant surface, of order 0.
    orders = [max(1, order) for order in (functions // 2, *metrics["N"])]
    figures = {
        "total_variation": {name: float(variation.max()) for name, variation in found.items()},
        "bound_1d": error_bounds.bound_1d(float(found["time"].max()), orders[0]),
        "bound": error_bounds.bound(squares, orders),
        "target_mse": target,
        "orders_for_target": error_bounds.orders_for(squares, target),
        "decay_estimate": sum(error_bounds.decay_estimate(sizes) for sizes in decay(solution).values()),
    }
    if len(family.axes) == 1:
        axis, horizon = family.axes[0], float(Timeline(family, solution.atlas.curves(family.centre())).horizon)
        largest = max(float(variation.max()) for variation in found.values())
        width = family.high[axis] - family.low[axis]
        figures["printed_bound_2d_not_a_guarantee"] = error_bounds.printed_bound_2d(
            largest, orders[0], orders[1], horizon, width
        )
    return figures
