"""Turns what a caller passes into members and times, and refuses what has no meaningful answer."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.timeline import Timeline
from fourier_ocp.errors import ConvergenceWarning, ExtrapolationWarning, InputError
from fourier_ocp.memory import require_memory
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.inputs import SLACK, as_float64, by_name, has_names, plain_array, require_meaningful
from fourier_ocp.settings import MOST_TIMES, require_whole

if TYPE_CHECKING:
    from fourier_ocp.verify.flying import Simulated


@dataclass(frozen=True)
class Reply:
    """How to hand a result back: as a tensor or an array, and with or without the member axis."""

    as_tensor: bool
    single: bool

    def __call__(self, result: Tensor) -> Any:
        result = result[0] if self.single else result
        return result if self.as_tensor else result.detach().cpu().numpy()[()]

    def unknown(self, like: Tensor) -> Any:
        """NaN for each member."""
        if self.as_tensor:
            return self(torch.full_like(like, torch.nan))
        return np.float64(math.nan) if self.single else np.full(like.shape, math.nan)


def arguments_of(*given: Any) -> list[Any]:
    """With the entries of dictionaries."""
    return [part for one in given for part in (one.values() if isinstance(one, Mapping) else [one])]


def device_of(*arguments: Any) -> torch.device:
    devices = [argument.device for argument in arguments if isinstance(argument, Tensor)]
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))


def member_parts(
    family: Family, x0: Any, p: Any, state_label: str, convert: Callable[[Any, str], Tensor]
) -> list[Tensor]:
    """The states and the parameters, each with or without a member axis. `convert` makes a tensor of a named value."""
    # One table may hold both.
    p = x0 if p is None and family.parameters and has_names(x0) else p
    parts, fixed = [], family.fixed
    for label, value, names in ((state_label, x0, family.states), ("p", p, family.parameters)):
        if value is None:
            if any(name not in fixed for name in names):
                raise InputError(f"Give {label}, with a value for each of {list(names)}.")
            value = [fixed[name] for name in names]
        tensor = convert(by_name(value, family, names, label, convert), label)
        tensor = tensor if tensor.dim() else tensor[None]
        if tensor.dim() > 2 or tensor.shape[-1] != len(names):
            raise InputError(
                f"{label} must have shape [members, {len(names)}] or [{len(names)}], for {list(names)}, "
                f"not {list(tensor.shape)}."
            )
        parts.append(tensor)
    return parts


def plain_member(family: Family, x0: Any, p: Any) -> np.ndarray | None:
    """One sound member in plain arrays, which takes a tenth of torch's time. Anything else gets None."""
    parts = [plain_array(part) for part in ((x0,) if p is None and not family.parameters else (x0, p))]
    for part, names in zip(parts, (family.states, family.parameters), strict=False):
        if family.free or part is None or part.shape != (len(names),):
            return None
    member = np.concatenate([part for part in parts if part is not None])
    return member if all(map(math.isfinite, member.tolist())) else None


def read_members(family: Family, x0: Any, p: Any, *others: Any, state_label: str = "x0") -> tuple[Tensor, Reply]:
    """[members, columns]. A single x0 or p serves for all rows of the other. Choices get their guesses."""
    if family.chain is not None:
        members, reply = read_members(family.outer, x0, p, *others, state_label=state_label)
        return family.from_outer(members), reply
    if not others and (member := plain_member(family, x0, p)) is not None:
        return torch.from_numpy(member[None]), Reply(as_tensor=False, single=True)
    arguments = arguments_of(x0, p, *others)
    device, n = device_of(*arguments), len(family.states)
    as_tensor = any(isinstance(argument, Tensor) for argument in arguments)
    parts = member_parts(family, x0, p, state_label, partial(as_float64, device=device, finite=False))
    counts = {len(part) for part in parts if part.dim() == 2}
    if len(counts - {1}) > 1:
        raise InputError(
            f"{state_label} has {len(parts[0])} rows but p has {len(parts[1])}. Give one of each for every member."
        )
    count = min(counts - {1}, default=1)
    # Each column lies in one piece, where torch can vectorise.
    members = torch.cat([parts[0].expand(count, n).T, parts[1].expand(count, len(family.parameters)).T]).T
    members = family.with_guesses(members) if family.free else members
    # A sum is several times quicker, but may overflow.
    if not math.isfinite(members.detach().sum()) and len(bad := (~members.isfinite()).nonzero()):
        row, column = bad[0].tolist()
        label = state_label if column < n else "p"
        raise InputError(f"{label} holds a value that is not finite: {family.names[column]} of member {row}.")
    return members, Reply(as_tensor, not counts)


def outside_parameters(family: Family, members: Tensor) -> Tensor:
    """`require_meaningful` for a feedback law, which takes any state."""
    if not family.parameters:
        return torch.zeros_like(members[:, 0], dtype=torch.bool)
    n = len(family.states)
    return require_meaningful(
        family, torch.cat([family.centre().to(members)[:, :n].expand(len(members), -1), members[:, n:]], 1)
    )


def warn_far(family: Family, t: Tensor, points: Tensor, far: Tensor) -> None:
    """`points` [..., columns] are the states and parameters at the times `t`."""
    if far.any():
        warnings.warn(
            f"{int(far.sum())} of {far.numel()} states are far from those that the feedback law was fitted on, such as "
            f"{family.describe(points[far][0])} at t={float(t.detach()[far][0]):.6g}. The answer there is an "
            "extrapolation, and is not checked.",
            ExtrapolationWarning,
            stacklevel=3,
        )


def timed_fractions(timeline: Timeline, t: Any, free: bool) -> tuple[Tensor, bool]:
    """`read_fractions` on the solver's clock."""
    chain, start = timeline.family.chain, timeline.family.outer.start_time
    if chain is None:
        return read_fractions(t, start, timeline.curves.horizon, free)
    shares, scalar = read_fractions(t, start, timeline.horizon, chain.free)
    return timeline.fractions(shares, as_float64(t, "t", shares.device)), scalar


def read_along(family: Family, curves: Curves, name: str, t: Any, free: bool) -> Tensor:
    """The "drive", as the control; the "state" or the "costate"."""
    fractions, scalar = timed_fractions(timeline := Timeline(family, curves), t, free)
    result = timeline.read(name.replace("drive", "control"), fractions)
    return result[:, 0] if scalar else result


def read_each(family: Family, curves: Curves, name: str) -> Tensor:
    """The "cost", the "horizon", the "phase_times", or as "choice" all parameters."""
    if name == "choice":
        return curves.members[:, len(family.states) :]
    return getattr(curves if name == "cost" else Timeline(family, curves), name)


def require_room_to_fly(family: Family, controls: int, members: int, times: int) -> None:
    require_whole("times", times, least=2, most=MOST_TIMES)
    if not members:
        raise InputError("There are no members to simulate.")
    # The paths, and the copies that making them takes.
    needed = 8 * 8 * members * times * (len(family.names) + controls)
    require_memory(needed, None, f"{members:,} members at {times:,} times", "`times`, or the members")


def flown_reply(family: Family, members: Tensor, found: "Simulated", reply: Reply) -> "Simulated":
    if (failed := ~found.cost.isfinite()).any():
        warnings.warn(
            f"{int(failed.sum())} of {len(failed)} simulations blew up or left the range in which the methods are "
            f"defined, such as that from {family.describe(members[failed][0])}. Their cost is infinite.",
            ConvergenceWarning,
            stacklevel=3,
        )
    grid = reply if found.t.dim() > 1 else Reply(reply.as_tensor, False)
    return type(found)(grid(found.t), *map(reply, (found.state, found.control, found.cost, found.miss)))


def read_times(t: Any, members: int, device: torch.device) -> Tensor:
    times = as_float64(t, "t", device)
    if times.dim() > 2 or (times.dim() == 2 and len(times) != members):
        raise InputError(f"t must have shape [times] or [{members}, times], not {list(times.shape)}.")
    return times


def read_fractions(t: Any, start: float, horizon: Tensor, free: bool) -> tuple[Tensor, bool]:
    """Times as fractions of the horizon, [times] or [members, times], and whether `t` was a single number."""
    times = read_times(t, len(horizon), horizon.device)
    scalar, times = times.dim() == 0, torch.atleast_1d(times)
    fractions = (times - start) / (horizon[:, None] if free or times.dim() == 2 or not len(horizon) else horizon[0])
    if not fractions.numel():
        return fractions, scalar
    least, most = fractions.detach().aminmax()
    if least < -SLACK or (most > 1 + SLACK and not free):
        end = "each member's horizon" if free else f"the horizon, {start + float(horizon[0]):.12g}"
        given = f"{times.detach().min():.12g} to {times.detach().max():.12g}"
        raise InputError(
            f"t must lie between {start:.12g} and {'the end of ' * bool(start)}{end}, but it runs from {given}."
        )
    if most > 1 + SLACK:
        warnings.warn(
            "Some times lie beyond their member's own horizon, and get its final values. See `horizon`.",
            ExtrapolationWarning,
            stacklevel=4,
        )
    return (fractions.clamp(0, 1) if least < 0 or most > 1 else fractions), scalar
