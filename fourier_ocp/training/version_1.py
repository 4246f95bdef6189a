"""Reads a checkpoint of format 1. `method=paper` goes on from it exactly, and the default method as a warm start."""

from dataclasses import asdict

import torch

from fourier_ocp.adapt.assessment import Result
from fourier_ocp.adapt.plan import Orders
from fourier_ocp.adapt.progress import FAMILY, Progress
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.bases.time import TimeBasis
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.training.checkpoint import Checkpoint


def progress_of(saved: Checkpoint, settings: Settings) -> Progress:
    old = saved.progress
    orders, scales = old["orders"], {name: old["scales"][name] for name in ("state", "control", "cost")}
    return Progress(
        orders=asdict(Orders(tuple(orders["N"]), orders["tensor"])),
        grid=asdict(Grid(Mesh(period=settings.basis.period or DEFAULT_PERIOD), orders["M"], orders["M_cos"])),
        kind=FAMILY,
        scales=scales,
        guessed_scales=scales,
        typical_cost=scales["cost"],
        horizon=old["scales"]["horizon"],
        goal=settings.aim,
        rugged=old["rugged"],
        history=old["history"],
        seconds=old["seconds"],
    )


def as_warm_start(saved: Checkpoint, model: Model, settings: Settings) -> Result:
    """Its unknowns were each member's series: orthonormal on a Lobatto rule, scaled, and counted from an offset."""
    progress, old = progress_of(saved, settings), saved.progress
    grid, scales, (n, m) = progress.current_grid, old["scales"], (len(model.states), len(model.controls))
    nodes = 12 * grid.order + 40 if old["constrained"] else 3 * grid.order + 5
    time = TimeBasis(grid.M, grid.M_cos, grid.mesh.period, nodes, model.device)
    members, unknowns = saved.objective["members"], saved.objective["unknowns"].nan_to_num(0, 0, 0)
    series = unknowns[:, : (n + m) * time.size].unflatten(1, (n + m, time.size)) @ time.mixing.T
    series = series * model.tensor(scales["state"] + scales["control"])[:, None]
    series[..., 0] += model.tensor(scales["state_offset"] + scales["control_offset"])
    horizon = progress.horizon * (unknowns[:, -1] * model.free).exp()
    curves = Curves(
        members,
        series[:, :n],
        series[:, n:],
        torch.zeros_like(series[:, :n]),
        members.new_zeros(len(members), model.terminal_count),
        horizon,
        saved.objective["cost"].nan_to_num(0, 0, 0) * scales["cost"],
        grid.mesh,
        Saturation.plain(model.control_limits),
    )
    orders = progress.current_orders
    surfaces = Surfaces.through(orders.basis(model.family, settings.basis.period), curves, model.horizon_limits)
    record = {"controls": list(model.controls), "rugged": progress.rugged, "metrics": {"M": grid.M, "N": orders.N}}
    return Result(Atlas.of(surfaces), record)
