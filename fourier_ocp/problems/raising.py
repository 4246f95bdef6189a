"""A method that raises at some points of a batch, as `torch.linalg.solve` does at a wild trial, gives NaN there."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fourier_ocp.errors import InputError, is_out_of_memory
from fourier_ocp.problems.methods import UserMethod

# What a method raises about its arguments' values. Any other error is a fault in its code.
ABOUT_VALUES = (RuntimeError, ValueError, IndexError, AssertionError, ArithmeticError)
# The search for the points that raise takes at most this many calls. Those that it has not cleared by then get NaN.
MOST_CALLS = 1000


class Forgiving:
    def __init__(self, method: UserMethod, poll: Callable[[], None]) -> None:
        self.method, self.poll = method, poll
        self.known: Tensor | None = None  # the arguments of one point at which it has worked, side by side
        self.raised = ""  # the last error that was taken for NaN

    def _attempt(self, *arguments: Tensor) -> Tensor | Exception:
        self.poll()
        try:
            return self.method(*arguments)
        except ABOUT_VALUES as error:
            if isinstance(error, InputError) or is_out_of_memory(error):
                raise
            return error

    def __call__(self, t: Tensor, *others: Tensor) -> Tensor:
        value = self._attempt(t, *others)
        if isinstance(value, Exception):
            value = self._where_it_works(t, *others)
        if self.known is None and t.numel():
            first = (0,) * t.dim()
            self.known = torch.cat([t[first][None], *(other[first] for other in others)]).detach()
        return value

    def _where_it_works(self, t: Tensor, *others: Tensor) -> Tensor:
        def at(rows: Tensor) -> Tensor | Exception:
            # The solver's arguments are strided, which `view` refuses.
            times, *parts = rows.split([1, *(other.shape[-1] for other in others)], -1)
            return self._attempt(times[..., 0].contiguous(), *(part.contiguous() for part in parts))

        rows = torch.cat([t[..., None], *others], -1)
        if not isinstance(value := at(rows), Exception):
            return value
        cause = f"{self.method.title} raised {type(value).__name__}: {str(value).strip().rstrip('.')}."
        if self.known is not None:
            with torch.no_grad():
                works = _cleared(rows.detach().view(-1, rows.shape[-1]), self.known, at).view(t.shape)
            value = at(torch.where(works[..., None], rows, self.known))
        if isinstance(value, Exception):
            raise InputError(cause) from value
        self.raised = f"{cause} That was at points which the solver tried, and counted as NaN."
        return torch.where(works if value.dim() == t.dim() else works[..., None], value, math.nan)


def _cleared(rows: Tensor, known: Tensor, at: Callable[[Tensor], Tensor | Exception]) -> Tensor:
    """Which rows do not raise, by halving. Those nearest to the `known` one come first, so the wild lie together."""
    works = torch.zeros_like(rows[:, 0], dtype=torch.bool)
    distance = (rows - known).abs().amax(1)
    pending = [distance.argsort()[: int(distance.isfinite().sum())]]
    for _ in range(0 if isinstance(at(known[None]), Exception) else MOST_CALLS):
        if not pending or not len(part := pending.pop()):
            break
        if not isinstance(at(rows[part]), Exception):
            works[part] = True
        elif len(part) > 1:
            pending += reversed(part.chunk(2))
    return works
