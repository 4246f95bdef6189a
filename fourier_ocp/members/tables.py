"""Watches where a problem reads its tables: for their corners in time, and for a path that leaves their grids."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.problems.methods import END, METHODS
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.slips import objects_in
from fourier_ocp.problems.table import Lookup, Table, corners, extent, recorded_lookups

BISECTIONS, SAMPLES, PIECE = 50, 1025, 128


def table_corners(methods: Callable[[Tensor], object], times: Tensor, made: list[Lookup]) -> list[float]:
    """Where an argument that depends on time alone passes a corner.

    `methods` are read at two points for each time, and have `made` these lookups at `times`.
    """

    def lookups_at(moments: Tensor) -> list[Lookup]:
        with recorded_lookups() as lookups:
            methods(moments)
        return lookups

    found: list[float] = []
    for index, (table, axis, given) in enumerate(made):
        if given.numel() % (2 * len(times)) or not len(levels := times.new_tensor(corners(table, axis))):
            continue
        for column, (argument, other) in enumerate(given.reshape(2, len(times), -1).unbind(-1)):
            passed = torch.searchsorted(levels, argument.contiguous(), right=True)
            # One entry for each corner that lies between two neighbouring times.
            if not (torch.equal(argument, other) and len(steps := torch.repeat_interleave(passed.diff().abs()))):
                continue
            rank = torch.arange(len(steps), device=times.device) - torch.searchsorted(steps, steps)
            level = levels[torch.minimum(passed[steps], passed[steps + 1]) + rank]
            first, last, began = times[steps], times[steps + 1], argument[steps] >= level
            for _ in range(BISECTIONS):
                middle = (first + last) / 2
                early = (lookups_at(middle)[index][2].reshape(2, len(steps), -1)[0, :, column] >= level) == began
                first, last = torch.where(early, middle, first), torch.where(early, last, middle)
            found += last.tolist()
    return found


def reads_tables(model: Model, methods: Iterable[str] = METHODS) -> bool:
    with recorded_lookups() as lookups:
        for method in methods:
            model.call(method, model.any_point())
    return bool(lookups)


@torch.no_grad()
def extrapolations(model: Model, curves: Curves, tol: float) -> list[str]:
    """A sentence for each grid that the paths leave, by more than `tol` of its width."""
    found: dict[tuple[Table, int], str] = {}
    for method in (name for name in METHODS if name in model.methods):
        if not (model.traced.readings[method] if model.traced else reads_tables(model, [method])):
            continue
        fractions = torch.linspace(1, 0, SAMPLES, dtype=torch.float64, device=model.device)
        fractions = model.end_fractions if METHODS[method].place == END else fractions
        for piece in curves.split(PIECE):
            t, members = piece.horizon[:, None] * fractions, piece.members[:, None].expand(-1, len(fractions), -1)
            with recorded_lookups() as lookups:
                model.call(method, model.point(t, piece.state_at(fractions), piece.control_at(fractions), members))
            for table, axis, given in lookups:
                low, high = extent(table, axis)
                excess, place = torch.maximum(low - given, given - high).nan_to_num(0, 0, 0).flatten().max(0)
                if excess > tol * (high - low) and (table, axis) not in found:
                    member = model.family.describe(piece.members[int(place) * len(piece) // given.numel()])
                    found[table, axis] = (
                        f"{method} reads {_title(model, table)} outside its grid, and so extrapolates: argument "
                        f"{axis + 1} reaches {float(given.flatten()[place]):.6g} for {member}, and the grid covers "
                        f"{low:g} to {high:g}. Extend the table, or add bounds."
                    )
    return list(found.values())


def _title(model: Model, table: Table) -> str:
    names = (name for name, known in objects_in(model.problem, Table) if known is table)
    return next((f"the table `{name}`" for name in names), "a table")
