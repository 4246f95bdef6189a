"""A family's surfaces, patch by patch. A patch has one set of surfaces for each branch, and the cheapest answers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.surfaces import QUANTITIES, Surfaces
from fourier_ocp.bases.timeline import Timeline
from fourier_ocp.bases.tree import Tree
from fourier_ocp.memory import keep_freed_memory
from fourier_ocp.modes import lasting_property
from fourier_ocp.problems.family import Family

Group = tuple[Tensor, Surfaces, list[Tensor]]


@dataclass(frozen=True, eq=False)
class Atlas:
    """Branches are numbered patch by patch. Where there are several, all have the same functions over their regions."""

    family: Family
    patches: tuple[tuple[Surfaces, ...], ...]

    @classmethod
    def of(cls, surfaces: Surfaces) -> "Atlas":
        return cls(surfaces.basis.family, ((surfaces,),))

    @cached_property
    def branches(self) -> list[Surfaces]:
        return [branch for patch in self.patches for branch in patch]

    @cached_property
    def regions(self) -> list[Family]:
        return [patch[0].basis.family for patch in self.patches]

    @cached_property
    def tree(self) -> Tree:
        return Tree.around(self.regions)

    @cached_property
    def first_branches(self) -> Tensor:
        """[patches + 1]: where each patch's branches begin, and where the last one's end."""
        return torch.tensor([0, *map(len, self.patches)]).cumsum(0)

    @cached_property
    def most_branches(self) -> int:
        return max(map(len, self.patches))

    @cached_property
    def by_patch(self) -> Tensor:
        """[patches, most branches]: their numbers, the last one repeated."""
        first = self.first_branches[:, None]
        return (first[:-1] + torch.arange(self.most_branches)).minimum(first[1:] - 1)

    @cached_property
    def polished(self) -> list[bool]:
        """For each patch, whether its queries are."""
        return [patch[0].polish > 0 for patch in self.patches]

    @property
    def most_segments(self) -> int:
        return max(len(branch.mesh) for branch in self.branches)

    @property
    def central(self) -> Surfaces:
        """The branch that answers for the family's centre."""
        return self.branches[int(self.branch_of(self.family.centre()))]

    @property
    def free(self) -> bool:
        return self.branches[0].free

    @property
    def saturation(self) -> Saturation:
        return self.branches[0].saturation

    def cpu(self) -> "Atlas":
        return Atlas(self.family, tuple(tuple(branch.cpu() for branch in patch) for patch in self.patches))

    def branches_at(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """[members, most branches]: those of each member's patch, the last one repeated; and any rivals' costs."""
        branches = self.by_patch.to(members.device)[self.tree.locate(members)]
        costs = members.new_zeros(branches.shape)
        if self.most_branches > 1:
            rows = (branches[:, 0] != branches[:, 1]).nonzero()[:, 0]
            values = self._functions(members[rows].detach(), branches[rows, 0])
            costs[rows] = (self.costs.to(members.device)[branches[rows]] * values[:, None]).sum(-1)
        return branches, costs

    def branch_of(self, members: Tensor) -> Tensor:
        branches, costs = self.branches_at(members)
        return branches.gather(1, costs.argmin(1, keepdim=True))[:, 0] if self.most_branches > 1 else branches[:, 0]

    def by_mesh(self, members: Tensor, names: Sequence[str], branches: Tensor | None = None) -> list[Group]:
        """For each mesh: the rows of the members that have it, a branch on it, and their quantities `names`.

        `branches` [members] overrides which branch answers.
        """
        if len(self.branches) == 1 or not len(members):
            first = self.branches[0]
            return [(torch.arange(len(members), device=members.device), first, first.at(members, *names))]
        keep_freed_memory()
        branches = self.branch_of(members) if branches is None else branches
        ranks = self._ranks.to(members.device)[branches]
        order, counts = ranks.argsort(stable=True), torch.bincount(ranks, minlength=len(self.branches)).tolist()
        pieces = self._functions(members[order], branches[order]).split(counts)
        used = [(*entry, piece) for entry, piece, count in zip(self._ranked, pieces, counts, strict=True) if count]
        groups, start = [], 0
        for _, entries in groupby(used, lambda entry: entry[0]):
            _, like, tables, values = zip(*entries, strict=True)
            size = sum(map(len, values))
            found = [_quantity(like[0], name, [table[name] for table in tables], values, size) for name in names]
            groups.append((order[start : start + size], like[0], found))
            start += size
        return groups

    def at(self, members: Tensor, name: str, branches: Tensor | None = None) -> Tensor:
        """A quantity that is no series in time."""
        groups = self.by_mesh(members, [name], branches)
        return self.in_order(groups, [found for _, _, (found,) in groups])

    def in_order(self, groups: Sequence[Group], parts: Sequence[Tensor]) -> Tensor:
        """One tensor from a part for each of the `groups`."""
        if len(self.branches) == 1:
            return parts[0]
        joined = parts[0].new_empty(sum(map(len, parts)), *parts[0].shape[1:])
        for (rows, _, _), part in zip(groups, parts, strict=True):
            joined.index_copy_(0, rows, part)
        return joined

    def groups(self, members: Tensor, branches: Tensor | None = None) -> Iterator[tuple[Tensor, Curves]]:
        """The rows whose branches share a mesh, and their curves: what a solver can take at once."""
        for rows, like, found in self.by_mesh(members, QUANTITIES, branches) if len(members) else ():
            yield rows, like.assembled(members[rows], found)

    def curves(self, members: Tensor) -> Curves:
        if len(self.branches) == 1:
            return self.branches[0].curves(members)
        return Curves.in_order(self.groups(members))

    def switch_times(self, members: Tensor) -> Tensor:
        """[members, switches], filled up with NaN."""
        times = members.new_full((len(members), max(len(branch.mesh.junctions) for branch in self.branches)), math.nan)
        for rows, curves in self.groups(members):
            fractions = curves.knots[..., list(curves.mesh.junctions)]
            times[rows, : fractions.shape[-1]] = Timeline(self.family, curves).times(fractions)
        return times

    def _functions(self, members: Tensor, branches: Tensor) -> Tensor:
        axes, (low, high) = self.axes.to(members.device)[branches], self.ends.to(members.device)[branches].unbind(1)
        return self.branches[0].basis.on((2 * members.gather(1, axes) - (low + high)) / (high - low))

    @lasting_property
    def axes(self) -> Tensor:
        """[branches, axes]."""
        return torch.tensor([branch.basis.family.axes for branch in self.branches], dtype=torch.int64)

    @lasting_property
    def ends(self) -> Tensor:
        """[branches, low and high, axes]."""
        ends = [(branch.basis.family.low, branch.basis.family.high) for branch in self.branches]
        return torch.tensor(ends, dtype=torch.float64).gather(2, self.axes[:, None].expand(-1, 2, -1))

    @cached_property
    def costs(self) -> Tensor:
        """[branches, functions]."""
        return torch.stack([branch.coefficients["cost"] for branch in self.branches])

    @cached_property
    def _meshes(self) -> list[int]:
        """A number for each branch's mesh and order in time."""
        numbers: dict[object, int] = {}
        return [numbers.setdefault((s.mesh, s.coefficients["drive"].shape), len(numbers)) for s in self.branches]

    @cached_property
    def _ranks(self) -> Tensor:
        """[branches]: each one's place in `_ranked`."""
        return torch.tensor(self._meshes).argsort(stable=True).argsort()

    @lasting_property
    def _ranked(self) -> list[tuple[int, Surfaces, dict[str, Tensor]]]:
        """The branches by their mesh's number, with each quantity as [the functions that it uses, numbers]."""

        def tables(branch: Surfaces) -> dict[str, Tensor]:
            parts, count = branch.coefficients.items(), branch.used_functions
            return {name: part[:count].reshape(count, part[0].numel()) for name, part in parts}

        pairs = sorted(zip(self._meshes, self.branches, strict=True), key=lambda pair: pair[0])
        return [(number, branch, tables(branch)) for number, branch in pairs]


def _quantity(like: Surfaces, name: str, tables: list[Tensor], values: Sequence[Tensor], size: int) -> Tensor:
    """[members, ...], from each branch's table and its functions' `values` [members, functions]."""
    if like.is_constant(name):
        return like.limited(name, values[0].new_zeros(size, *like.coefficients[name].shape[1:]))
    parts = [own[:, : len(table)] @ table.to(own.device) for table, own in zip(tables, values, strict=True)]
    return like.limited(name, torch.cat(parts).view(size, *like.coefficients[name].shape[1:]))
