"""Chooses the next stage's orders from where the last stage's error came from."""

import math
from dataclasses import replace
from typing import Any

import torch

from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.solution.status import SAFETY
from fourier_ocp.solution.surfaces import Surfaces
from fourier_ocp.training.plan import Orders, can_fit, require_room, with_family_orders

# The search ends after this many stages in a row that did not cut the error to this share.
PATIENCE, PROGRESS = 3, 0.7
# An axis is raised when its last coefficients are at least this share of the worst axis's.
AXIS_SHARE = 0.3


def stage_error(stage: dict[str, Any]) -> float:
    return max(stage["gap"], stage["miss"])


def axis_tails(surfaces: Surfaces, scales: Scales) -> list[float]:
    """For each axis, the size of the coefficients at the edge of the basis that are due to it."""
    indices = surfaces.basis.indices
    sizes = (surfaces.coefficients["drive"] / scales.control[:, None]).norm(dim=(1, 2)).cpu()
    sizes = sizes + (surfaces.coefficients["state"] / scales.state[:, None]).norm(dim=(1, 2)).cpu()
    degrees = torch.tensor(surfaces.basis.degrees)
    if surfaces.basis.is_full_tensor:
        return (sizes[:, None] * (indices >= degrees - 1)).norm(dim=0).tolist()
    shell = (indices / degrees).sum(1)
    outer = shell > 1 - 1.5 / degrees.max()
    shares = indices / degrees / shell.clamp(min=1e-9)[:, None]
    tails, tied = (sizes[outer, None] * shares[outer] ** 2).norm(dim=0).tolist(), surfaces.basis.simplex_axes
    return [max(tails[:tied]) if axis < tied else tail for axis, tail in enumerate(tails)]


def next_orders(
    model: Model,
    settings: Settings,
    orders: Orders,
    stages: list[dict[str, Any]],
    tails: list[float],
    members: torch.Tensor | None,
    seconds: float,
) -> tuple[Orders | None, str]:
    """The orders to try next; or None, and the limit that ended the search, if one did."""
    last, search, target = stages[-1], settings.search, settings.aim / SAFETY
    errors = [stage_error(stage) for stage in stages]
    chooses_M, chooses_N = settings.basis.M is None, settings.basis.N is None and bool(orders.N)
    solved = last["outcome"] == "converged"
    if last["outcome"] == "running" or not (chooses_M or chooses_N):
        return None, ""
    if solved and errors[-1] <= target and last["trusted"]:
        return None, ""
    if not solved and len(stages) > 1 and stages[-2]["outcome"] != "converged":
        return None, "higher orders did not help"
    if len(errors) > PATIENCE and not min(errors[-PATIENCE:]) < PROGRESS * min(errors[:-PATIENCE]):
        return None, "higher orders did not help"
    if len(errors) > 2 and min(errors[-2:]) > min(errors[:-2]) > 100 * max(last["time_error"], target):
        return None, "higher orders did not help"
    if len(stages) >= search.stages:
        return None, f"search.stages={search.stages} was reached"

    in_time, in_family = last["time_error"], last["family_error"]
    across = solved and bool(orders.N) and in_family > max(target, 2 * in_time)
    along = not across or in_time > max(target / 2, in_family / 30)
    raised, limit = orders, ""
    if along and chooses_M:
        growth = 1.3 if in_time < 5 * target else 1.6
        M = min(max(orders.M + 2, round(growth * orders.M)), search.max_M)
        raised, limit = replace(raised, M=M, M_cos=M), f"search.max_M={search.max_M} was reached"
    if across and chooses_N:
        for growth in (1.45, 1.3, 1.2, 1.1, 1.0)[0 if in_family > 10 * target else 2 :]:
            N = tuple(
                max(order + 1, round(growth * order)) if not tail < AXIS_SHARE * max(tails) else order
                for order, tail in zip(orders.N, tails, strict=True)
            )
            wider = with_family_orders(raised, N, model.family, settings)
            if members is None and wider.functions > search.max_members:
                limit = f"search.max_members={search.max_members} was reached"
            elif members is not None and not can_fit(wider.basis(model.family, settings.basis.period), members.cpu()):
                limit = "the given members allow no higher basis.N"
            else:
                raised = wider
                break
    if raised.M <= orders.M and raised.N == orders.N:
        return None, limit
    growth = (1 if members is not None else raised.functions / orders.functions) * (raised.M / orders.M) ** 2
    if seconds + last["seconds"] * math.sqrt(growth) > search.seconds or last["seconds"] * growth > 2 * search.seconds:
        return None, f"the next stage would pass search.seconds={search.seconds:g}"
    try:
        require_room(model, settings, raised, members)
    except InputError:
        return None, "the next stage would not fit in memory"
    return raised, ""
