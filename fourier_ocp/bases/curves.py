"""Trajectories of single members in physical units: what passes between surfaces, solvers and simulations."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.series import series
from fourier_ocp.problems.family import Family

IN_TIME = ("state", "drive", "costate")


def _is_mask(rows: Any) -> bool:
    """Every field would search it again."""
    return isinstance(rows, Tensor) and rows.dtype == torch.bool and rows.dim() == 1


def named(record: object, names: Sequence[str]) -> dict[str, Any]:
    """For a file, whose fields must not follow those of a class unawares."""
    return {name: getattr(record, name) for name in names}


@dataclass
class Rows:
    """A record whose tensors all have one row for each member."""

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        items = vars(self).items()
        return type(self)(**{name: function(value) if isinstance(value, Tensor) else value for name, value in items})

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: Any) -> Self:
        if _is_mask(rows):
            rows = rows.nonzero()[:, 0]
        return self.map(lambda tensor: tensor[rows])

    def __setitem__(self, rows: Any, other: Self) -> None:
        if _is_mask(rows):
            rows = rows.nonzero()[:, 0]
        for name, tensor in self.tensors().items():
            tensor[rows] = getattr(other, name)

    def with_rows(self, rows: Any, other: Self) -> Self:
        """A copy that has `other` in `rows`."""
        changed = self.map(torch.clone)
        changed[rows] = other
        return changed

    def split(self, size: int) -> list[Self]:
        return [self[first : first + size] for first in range(0, len(self), size)]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        joined = {name: torch.cat([getattr(part, name) for part in parts]) for name in parts[0].tensors()}
        return replace(parts[0], **joined)


@dataclass
class Curves(Rows):
    members: Tensor  # [members, columns], with the chosen values
    state: Tensor  # [members, states, segments·functions]
    drive: Tensor  # [members, controls, segments·functions]: the control before its saturation
    costate: Tensor  # [members, states, segments·functions]
    terminal_multipliers: Tensor  # [members, constraints at the end]
    horizon: Tensor  # [members]
    cost: Tensor  # [members]
    mesh: Mesh
    saturation: Saturation
    shifts: Tensor | None = None  # [members, knots], where the knots differ from member to member

    @property
    def knots(self) -> Tensor:
        """As fractions of the horizon: [knots] where those are the same, else [members, knots]."""
        return self.mesh.fractions(self.horizon, self.shifts)

    @property
    def order(self) -> int:
        """Of the controls on each segment."""
        return self.drive.shape[-1] // len(self.mesh) // 2

    @property
    def junction_times(self) -> Tensor:
        """[members, junctions], counted from the start."""
        return self.knots[..., list(self.mesh.junctions)] * self.horizon[:, None]

    def state_at(self, fractions: Tensor) -> Tensor:
        return self.mesh.along(self.state, fractions, self.horizon, self.shifts)

    def control_at(self, fractions: Tensor) -> Tensor:
        return self.saturation(self.mesh.along(self.drive, fractions, self.horizon, self.shifts))

    def costate_at(self, fractions: Tensor) -> Tensor:
        return self.mesh.along(self.costate, fractions, self.horizon, self.shifts)

    def at(self, fractions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The state, the control and the costate, for little more than the time of one."""
        parts = self.state, self.drive, self.costate
        joined = torch.cat(padded_series(parts, [len(self.mesh)] * 3), 1)
        found = self.mesh.along(joined, fractions, self.horizon, self.shifts)
        state, drive, costate = found.split_with_sizes([part.shape[1] for part in parts], -1)
        return state, self.saturation(drive), costate

    def without_multipliers(self) -> "Curves":
        """Those of a solve that failed mean nothing."""
        zeros = {name: torch.zeros_like(getattr(self, name)) for name in ("costate", "terminal_multipliers")}
        return replace(self, **zeros)  # type: ignore[arg-type]

    def moved_to(self, family: Family, members: Tensor) -> "Curves":
        """The same curves and choices as a start for other members. A change of initial state fades out in time."""
        members = family.with_choices(members, family.choices(self.members))
        change = (members - self.members)[:, : self.state.shape[1], None]
        knots = self.knots.unsqueeze(-2)
        first = series(change.new_tensor(-1.0), 2, self.mesh.period)[1]
        state = self.state.unflatten(-1, (len(self.mesh), -1)).clone()
        state[..., 0] += change * (1 - (knots[..., 1:] + knots[..., :-1]) / 2)
        state[..., 1] += change * knots.diff() / (2 * first)
        return replace(self, members=members, state=state.flatten(2))

    @classmethod
    def stack(cls, parts: Sequence["Curves"]) -> "Curves":
        """`join` for any meshes. Where they differ, shifts give all inner knots, and a shorter one starts empty."""
        mesh, segments = parts[0].mesh, [len(part.mesh) for part in parts]
        if any(part.mesh != mesh for part in parts):
            mesh = Mesh.at([0] * max(segments) + [1], mesh.period)
        series = {name: padded_series([getattr(part, name) for part in parts], segments) for name in IN_TIME}
        stacked = []
        for index, part in enumerate(parts):
            shifts = part.shifts
            if mesh != part.mesh:
                knots = pad(part.knots.expand(len(part), -1), (len(mesh) - len(part.mesh), 0))
                shifts = knots - mesh.fractions(part.horizon)
            own = {name: series[name][index] for name in IN_TIME}
            stacked.append(replace(part, mesh=mesh, shifts=shifts, **own))  # type: ignore[arg-type]
        return cls.join(stacked)

    @classmethod
    def in_order(cls, groups: Iterable[tuple[Tensor, "Curves"]]) -> "Curves":
        """From groups that each have their own rows."""
        rows, parts = zip(*groups, strict=True)
        return cls.stack(parts)[torch.cat(rows).argsort()]


def padded_series(parts: Sequence[Tensor], segments: Sequence[int]) -> list[Tensor]:
    """Series on `segments` each, with zeros for the segments and the functions that only others have."""
    sizes = [part.shape[-1] // count for part, count in zip(parts, segments, strict=True)]
    return [
        pad(part.unflatten(-1, (count, size)), (0, max(sizes) - size, max(segments) - count, 0)).flatten(-2)
        if (size, count) != (max(sizes), max(segments))
        else part
        for part, count, size in zip(parts, segments, sizes, strict=True)
    ]
