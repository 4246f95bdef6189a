"""What one stage of a run trains: its grid, its orders, its members and its basis; and whether that fits in memory."""

import math
import time
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from fourier_ocp.bases.family import FamilyBasis, count_functions
from fourier_ocp.bases.fitting import can_fit
from fourier_ocp.bases.members import LATTICE_DEGREE
from fourier_ocp.bases.segment import node_count
from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.errors import InputError
from fourier_ocp.files.points import read_points
from fourier_ocp.members.meshing import first_sizes
from fourier_ocp.memory import require_memory
from fourier_ocp.optim.engine import choose_engine
from fourier_ocp.problems.declarations import require_starts_within
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.inputs import as_float64, by_name, has_names, require_meaningful
from fourier_ocp.problems.lawful import require_law
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.planning import refuse_phases, require_controller
from fourier_ocp.problems.preflight import preflight
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import FASTEST, FIRST_MEMBERS, GUESS_FUNCTIONS, LONGEST, MOST_TOTAL, PAPER_ORDER


@dataclass(frozen=True)
class Orders:
    """Along the axes of the family."""

    N: tuple[int, ...]
    tensor: bool
    linear: bool = False  # whether it has only the first of each axis's functions

    @property
    def degrees(self) -> list[int]:
        return [1 if self.linear else 2 * order for order in self.N]

    @property
    def functions(self) -> int:
        return count_functions(self.degrees, self.tensor)

    def basis(self, family: Family, period: float | None) -> FamilyBasis:
        return FamilyBasis.of(family, self.degrees, self.tensor, period)


@dataclass(frozen=True)
class Plan:
    """A problem and settings that have passed every check that can be made before training."""

    model: Model  # on the run's device, with its engine
    orders: Orders  # of the first stage
    members: Tensor | None  # where the settings list them
    trace_seconds: float
    seconds: float  # that all this took, which counts towards the deadline

    @classmethod
    def checked(cls, model: Model, settings: Settings) -> "Plan":
        if model.chain is not None:
            _require_open_loop_newton(model, settings)
        if settings.method == "paper" and model.family.free:
            raise InputError(
                f"method=paper cannot choose {', '.join(model.family.free_names)}: only its horizon may be Free. "
                "Use the default method."
            )
        if (period := settings.controller.period) is None:
            require_starts_within(model.family, model.state_limits)
        else:
            require_controller(model, period, settings.controller.receding)
        began, members = time.perf_counter(), given_members(model, settings)
        preflight(model)
        if settings.feedback:
            require_law(model)
            orders = Orders((0,) * len(model.family.axes), False)
            require_room(model, settings, *first_sizes(settings), orders, members)
        else:
            orders = first_orders(model, settings, members)
        started = time.perf_counter()
        choose_engine(model, settings.engine)
        return cls(model, orders, members, (ended := time.perf_counter()) - started, ended - began)


def _require_open_loop_newton(model: Model, settings: Settings) -> None:
    if settings.closed_loop:
        refuse_phases(model, "a feedback law" if settings.feedback else "a controller")
    if not settings.newton:
        raise InputError(
            f"{model.name} has several phases, and method=paper and the first-order optimizers hold only one series in "
            "time. Use the default method and optimizer."
        )


def _per_axis(key: str, value: int | list[int], family: Family) -> list[int]:
    if not isinstance(value, list):
        return [value] * len(family.axes)
    if len(value) != len(family.axes):
        raise InputError(f"{key} must be one number, or one for each of the axes {family.axis_names}, not {value}.")
    return value


def with_family_orders(orders: Orders, N: tuple[int, ...], family: Family, settings: Settings) -> Orders:
    """On a rectangle, high orders do better with the full tensor, whose Chebyshev grid is the ideal set of members."""
    if settings.basis.truncation != "auto":
        return replace(orders, N=N)
    total = replace(orders, N=N, tensor=False)
    matched = settings.data.grid is None and settings.data.points is None
    return replace(total, tensor=matched and len(N) == 2 and not family.simplex and total.functions > MOST_TOTAL)


def given_members(model: Model, settings: Settings) -> Tensor | None:
    """The training members that the settings list, if they do."""
    members = _listed_members(model.family.outer, settings)
    return None if members is None else model.family.from_outer(members)


def _listed_members(family: Family, settings: Settings) -> Tensor | None:
    data = settings.data
    if data.grid is not None and family.axes:
        counts = _per_axis("data.grid", data.grid, family)
        require_memory(24 * len(family.names) * math.prod(counts), settings, f"A grid of {counts}", "data.grid")
        return family.grid(counts)
    if data.points is None:
        return None
    points = read_points(Path(data.points), family).members if isinstance(data.points, str) else data.points
    convert = partial(as_float64, device=torch.device("cpu"), finite=False)
    members = convert(by_name(points, family, family.names, "data.points", convert), "data.points")
    members = members[None] if has_names(data.points) and members.dim() == 1 else members
    if members.dim() != 2 or members.shape[1] != len(family.names) or not len(members):
        raise InputError(f"data.points must be a file, or a list of rows that each give {list(family.names)}.")
    members = as_float64(family.with_guesses(members), "data.points", torch.device("cpu"))
    if (outside := require_meaningful(family, members)).any():
        row = int(outside.int().argmax())
        raise InputError(
            f"data.points: member {row} ({family.describe(members[row])}) lies outside the problem's family. "
            "Remove it, or widen the ranges."
        )
    return members


def guess_orders(family: Family) -> Orders:
    """For surfaces that are only a first guess."""
    quadratic = Orders((1,) * len(family.axes), False)
    return replace(quadratic, linear=quadratic.functions > GUESS_FUNCTIONS)


def polishes_at_once(family: Family, settings: Settings) -> bool:
    """Whether the orders are those of a first guess from the start: as asked, or since N = 1 has too many members."""
    too_many = Orders((1,) * len(family.axes), False).functions > settings.most_members
    return (settings.always_polishes and settings.may_split) or (settings.may_polish and too_many)


def first_orders(model: Model, settings: Settings, members: Tensor | None) -> Orders:
    family, basis, paper = model.family, settings.basis, settings.method == "paper"
    orders = Orders((), basis.truncation in ("tensor", "half"))
    if not family.axes:
        if basis.N is not None:
            warnings.warn(
                "basis.N has no effect: the problem has a single member. Did you mean basis.M_cos?", stacklevel=2
            )
    elif basis.N is not None:
        orders = with_family_orders(orders, tuple(_per_axis("basis.N", basis.N, family)), family, settings)
    elif polishes_at_once(family, settings):
        orders = guess_orders(family)
    else:
        most = min(FIRST_MEMBERS, settings.most_members)
        for N in range(PAPER_ORDER if paper else settings.search.N, 0, -1):
            orders = with_family_orders(orders, (N,) * len(family.axes), family, settings)
            if orders.functions <= most and (members is None or can_fit(orders.basis(family, basis.period), members)):
                break
    require_room(model, settings, *first_sizes(settings), orders, members)
    _require_time(model, settings, orders.functions if members is None else len(members))
    # The paper's own Table 2 has a row with fewer members than functions.
    if members is not None and not paper and not can_fit(orders.basis(family, basis.period), members):
        raise InputError(
            f"Too few training members: {len(members)} are given, and they do not determine the {orders.functions} "
            f"functions of basis.N={list(orders.N)}. Give at least that many, with 2N + 1 different values along "
            "each axis, or lower basis.N."
        )
    return orders


def _require_time(model: Model, settings: Settings, members: int) -> None:
    """Refuse a first stage that no processor could finish: three Newton steps, of 3·unknowns³ operations each."""
    segments, order = first_sizes(settings)
    unknowns = len(model.states) * node_count(2 * order + 1, DEFAULT_PERIOD) + len(model.controls) * (2 * order + 1)
    least, allowed = 9 * members * segments * unknowns**3 / FASTEST, settings.deadline(bool(model.family.axes))
    if settings.trainer.get("accelerator", "cpu") == "cpu" and least > min(max(allowed, 10), LONGEST):
        raise InputError(
            f"{members:,} members of {len(model.states)} states would take over {least:,.0f} s on any processor"
            + f", against search.seconds={allowed:g}" * (allowed < LONGEST)
            + ". Fix some of the initial states, use fewer states, or lower basis.M and basis.N."
        )


def require_room(
    model: Model, settings: Settings, segments: int, order: int, orders: Orders, members: Tensor | None
) -> None:
    functions, components = orders.functions, len(model.states) + len(model.controls) + model.path_count
    count = functions if members is None else len(members)
    nodes = node_count(2 * order + 1, settings.basis.period or DEFAULT_PERIOD)
    # The check solves on twice the segments, or at half as high an order again.
    block = 8 * 14 * segments * (components * (nodes + 1)) ** 2
    at_once = min(count, settings.data.batch_size)
    if settings.trainer.get("accelerator", "cpu") == "cpu" and settings.newton:
        # The batch is worked through in pieces that fit the cache.
        at_once = min(at_once, 4)
    on_lattice = model.family.simplex and not settings.basis.period and 2 * max(orders.N) <= LATTICE_DEGREE
    pool = 20 if members is None and not (on_lattice or orders.tensor) else 0
    basis, state = 8 * (4 + pool) * functions * count, 8 * 24 * count * segments * components * nodes
    in_time = "basis.M" + " or basis.segments" * (segments > 1)
    parts = {
        (f"A basis of {functions:,} family functions on {count:,} members", "basis.N"): basis,
        (f"basis.M={order}" + f" on {segments:,} segments" * (segments > 1), in_time): 8 * 24 * nodes**2 + 5 * block,
        (f"A batch of {at_once:,} members", f"data.batch_size or {in_time}"): at_once * block,
        (f"The state of {count:,} members", "basis.N or the number of members"): state,
    }
    what, keys = max(parts, key=parts.__getitem__)
    require_memory(sum(parts.values()), settings, what, keys)
