"""Reads the checkpoints of formats 1 and 2.

`method=paper` goes on from them exactly, and so do the other first-order optimizers from format 2. For all else they
are a warm start.
"""

import torch

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.bases.time import TimeBasis
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.transcription import Transcription
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.nearness import filled_in
from fourier_ocp.members.plan import Orders, Plan
from fourier_ocp.members.rollout import standing_still
from fourier_ocp.problems.model import Model
from fourier_ocp.search.context import Context
from fourier_ocp.search.state import Branch, Patch, SearchState
from fourier_ocp.settings import Settings
from fourier_ocp.solution import storage
from fourier_ocp.training.checkpoint import Checkpoint
from fourier_ocp.training.objectives import SAVED
from fourier_ocp.verify.result import Result


def _grid(saved: Checkpoint, settings: Settings) -> Grid:
    if saved.version == 1:
        orders = saved.progress["orders"]
        return Grid(Mesh(period=settings.basis.period or DEFAULT_PERIOD), orders["M"], orders["M_cos"])
    grid = saved.progress["grid"]
    return Grid(Mesh(**grid["mesh"]), grid["M"], grid["M_cos"])


def _orders(saved: Checkpoint) -> Orders:
    return Orders(tuple(saved.progress["orders"]["N"]), saved.progress["orders"]["tensor"])


def exact_state(saved: Checkpoint, plan: Plan, settings: Settings) -> SearchState | None:
    """That waits for the stage which the checkpoint holds, if this solver still has such a stage."""
    model, old = plan.model, saved.progress
    if settings.newton or old.get("kind", "family") != "family" or (saved.version == 1 and settings.method != "paper"):
        return None
    scales = Scales.from_lists(model, old["scales"])
    facts = Facts(
        scales, scales, old.get("typical_cost", float(scales.cost)), old.get("horizon") or old["scales"]["horizon"]
    )
    start = standing_still(model, saved.objective["members"])
    context = Context(plan, settings, facts.with_breaks(model, start))
    branch = Branch(start, _grid(saved, settings), None)
    return SearchState(
        context.facts, (Patch(model.family, _orders(saved), (branch,), old.get("goal", context.first_goal)),)
    )


def as_warm_start(saved: Checkpoint, model: Model, settings: Settings, source: str) -> Result | None:
    """The whole family's members as they stood, or else the best answer. A run's first moments hold nothing to keep."""
    grid, orders = _grid(saved, settings), _orders(saved)
    if saved.version == 1:
        curves = _curves_of_version_1(saved, model, grid)
    elif saved.progress["kind"] == "family":
        model.breaks = saved.progress["breaks"]
        iterate = Iterate(**{name: saved.objective[name] for name in SAVED})
        curves = filled_in(
            model.family, Transcription(model, grid).curves(iterate), iterate.outcome != Outcome.NON_FINITE
        )
    else:
        kept = (data for data in (saved.best, saved.pending, saved.coarser) if data is not None)
        answers = (storage.decode(data.cpu().numpy().tobytes(), source, finished=False) for data in kept)
        return next((Result(atlas, record) for atlas, record, *_ in answers), None)
    surfaces = Surfaces.through(orders.basis(model.family, settings.basis.period), curves, model.horizon_limits)
    record = {
        "controls": list(model.controls),
        "rugged": saved.progress["rugged"],
        "metrics": {"M": grid.M, "N": orders.N},
    }
    return Result(Atlas.of(surfaces.finite()), record)


def _curves_of_version_1(saved: Checkpoint, model: Model, grid: Grid) -> Curves:
    """Its unknowns were each member's series: orthonormal on a Lobatto rule, scaled, and counted from an offset."""
    old, scales, (n, m) = saved.progress, saved.progress["scales"], (len(model.states), len(model.controls))
    nodes = 12 * grid.order + 40 if old["constrained"] else 3 * grid.order + 5
    time = TimeBasis(grid.M, grid.M_cos, grid.mesh.period, nodes, model.device)
    members, unknowns = saved.objective["members"], saved.objective["unknowns"].nan_to_num(0, 0, 0)
    series = unknowns[:, : (n + m) * time.size].unflatten(1, (n + m, time.size)) @ time.mixing.T
    series = series * model.tensor(scales["state"] + scales["control"])[:, None]
    series[..., 0] += model.tensor(scales["state_offset"] + scales["control_offset"])
    horizon = scales["horizon"] * (unknowns[:, -1] * model.free).exp()
    return Curves(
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
