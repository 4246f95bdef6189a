"""The queries of a solution that has polished patches or several phases, from its members' whole curves.

They go batch by batch, and warn of each polish that fails.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.cores import using_cores
from fourier_ocp.errors import ConvergenceWarning
from fourier_ocp.members.answers import Answers
from fourier_ocp.modes import own_torch_modes
from fourier_ocp.optim.backend import Polisher
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.inputs import plain_array
from fourier_ocp.solution.queries import plain_member, read_along, read_times

# For this many members, the native engine is done before threads could be set up.
FEW, FEW_TIMES, NAMED = 8, 10_000, 3


class CurveQueries:
    def __init__(self, atlas: Atlas, solver: MemberSolver | None, batch_size: int) -> None:
        self.atlas, self.answers, self.batch_size = atlas, Answers(atlas, solver), batch_size
        # People ask for the control, the state and the cost in turn.
        self._last: tuple[Tensor, Curves] | None = None

    @cached_property
    def _ranges(self) -> np.ndarray:
        return np.array([self.atlas.family.low, self.atlas.family.high])

    @cached_property
    @own_torch_modes()
    def _polisher(self) -> Polisher:
        return self.answers.polisher(0)[1]

    def quickly(self, name: str, t: Any, x0: Any, p: Any) -> Any:
        """For one member of the family in plain arrays, where torch would take as long as the solve. Else None."""
        family, times = self.atlas.family, plain_array(t)
        if (
            family.chain
            or times is None
            or times.ndim > 1
            or not 0 < times.size <= FEW_TIMES
            or len(self.atlas.branches) > 1
        ):
            return None
        member = plain_member(family, x0, p)
        if member is None or family.simplex or ((member < self._ranges[0]) | (member > self._ranges[1])).any():
            return None
        return self._polisher.quickly(name, times - family.start_time, member)

    def _curves(self, members: Tensor) -> Curves:
        tracked, last = members.requires_grad and torch.is_grad_enabled(), self._last
        if not tracked and last is not None and last[0].equal(members):
            return last[1]
        few = len(members) <= FEW and (self.answers.is_native or not self.answers.polishes)
        with own_torch_modes(), torch.set_grad_enabled(tracked), nullcontext() if few else using_cores():
            curves = self.answers.curves(members)
            if not tracked:
                self._last = members.detach().clone(), curves
        return curves

    def batches(self, members: Tensor, warns: bool = True, first: int = 0) -> Iterator[tuple[slice, Curves]]:
        """The warning counts the members from `first` on."""
        failed: list[int] = []
        for start in range(0, max(len(members), 1), self.batch_size):
            curves = self._curves(members[rows := slice(start, start + self.batch_size)])
            failed += (start + curves.cost.isinf().nonzero()[:, 0]).tolist()
            yield rows, curves
        if failed and warns:
            family = self.atlas.family
            named = "; ".join(f"member {first + row} ({family.describe(members[row])})" for row in failed[:NAMED])
            warnings.warn(
                f"The polish failed for {len(failed)} of {len(members)} members, which may have no solution: {named}"
                f"{'; ...' * (len(failed) > NAMED)}. They get only the surfaces' first guess, and their `cost` and "
                "`error` are infinite.",
                ConvergenceWarning,
                stacklevel=5,
            )

    def read(self, members: Tensor, reading: Callable[[slice, Curves], Tensor], warns: bool = True) -> Tensor:
        return torch.cat([reading(rows, curves) for rows, curves in self.batches(members, warns)])

    def along(self, name: str, t: Any, members: Tensor) -> Tensor:
        times, family, free = read_times(t, len(members), members.device), self.atlas.family, self.atlas.free

        def reading(rows: slice, curves: Curves) -> Tensor:
            return read_along(family, curves, name, times[rows] if times.dim() == 2 else times, free)

        return self.read(members, reading)

    def curves(self, members: Tensor, first: int = 0) -> Curves:
        return Curves.stack([curves for _, curves in self.batches(members, first=first)])
