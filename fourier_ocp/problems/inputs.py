"""Checks of the numbers and the members that a caller passes."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.errors import ExtrapolationWarning, InputError
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.headings import places

# Relative slack for rounding. It covers float32, and shares written with six decimals.
SLACK = 5e-6


def as_float64(value: Any, name: str, device: torch.device, finite: bool = True) -> Tensor:
    try:
        if not isinstance(value, Tensor):
            array = np.asarray(value)
            if array.dtype.kind not in "iuf":
                raise TypeError(f"it holds {array.dtype}")
            value = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
        if value.is_complex():
            raise TypeError("it is complex")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from error
    tensor = value.to(device, torch.float64)
    # A sum is several times quicker, but may overflow.
    if finite and not (math.isfinite(tensor.detach().sum()) or tensor.isfinite().all()):
        raise InputError(f"{name} holds a value that is not finite.")
    return tensor


def has_names(value: Any) -> bool:
    """A dictionary; or a DataFrame or Series, unless it is only numbered."""
    return isinstance(value, Mapping) or (hasattr(value, "keys") and any(isinstance(key, str) for key in value.keys()))  # noqa: SIM118


def by_name(
    value: Any, family: Family, wanted: Sequence[str], label: str, convert: Callable[[Any, str], Tensor]
) -> Any:
    """The columns `wanted` of a table that `has_names`, side by side. Anything else stays as it is."""
    if not has_names(value):
        return value
    keys = list(value.keys())
    found = places([str(key) for key in keys], family, wanted, label)
    given = [value[keys[found[name]]] if name in found else family.fixed[name] for name in wanted]
    columns = [convert(column, f"{label}[{name!r}]") for name, column in zip(wanted, given, strict=True)]
    if len({len(column) for column in columns if column.dim()} - {1}) > 1 or any(
        column.dim() > 1 for column in columns
    ):
        shapes = {name: list(column.shape) for name, column in zip(wanted, columns, strict=True)}
        raise InputError(f"{label} must give each name one value, or one for each member, but the shapes are {shapes}.")
    return torch.stack(torch.broadcast_tensors(*columns), -1) if columns else []


def margins(family: Family) -> list[float]:
    """How far rounding may carry each column beyond its range."""
    return [
        min(1e-7 * max(abs(low), abs(high)), 1e-4 * (high - low)) + 1e-9 * (high - low)
        if low < high
        else SLACK * abs(low)
        for low, high in zip(family.low, family.high, strict=True)
    ]


def within_ranges(family: Family) -> list[tuple[float, float]]:
    """What each column may be without a warning."""
    ranges = zip(family.low, family.high, margins(family), strict=True)
    return [
        (max(low - slack, -SLACK) if family.simplex and column < len(family.states) else low - slack, high + slack)
        for column, (low, high, slack) in enumerate(ranges)
    ]


def all_inside(family: Family, members: Tensor) -> bool:
    """The usual case, which each column's extremes tell."""
    columns, ranges = members.T.contiguous(), within_ranges(family)
    if family.simplex:
        columns = torch.cat([columns, columns[: len(family.states)].sum(0, keepdim=True)])
        ranges.append((1 - SLACK, 1 + SLACK))
    extremes = zip(columns.amin(1).tolist(), columns.amax(1).tolist(), ranges, strict=True)
    return all(low <= least and most <= high for least, most, (low, high) in extremes)


def require_meaningful(family: Family, members: Tensor, noun: str = "Member", first: int = 0) -> Tensor:
    """Refuse members that the surfaces cannot tell from others. Returns which of the rest lie outside the family."""
    members = members.detach()
    if len(members) and all_inside(family, members):
        return members.new_zeros(len(members), dtype=torch.bool)
    low, high = members.new_tensor(within_ranges(family)).T
    outside = (members < low) | (members > high)
    if family.simplex:
        shares = members[:, : len(family.states)]
        if (off := ((shares.sum(1) - 1).abs() > SLACK) | (shares.amin(1) < -SLACK)).any():
            row = int(off.int().argmax())
            raise InputError(
                f"{noun} {first + row} ({family.describe(members[row])}) is off the simplex: shares must be at "
                f"least 0 and add up to 1, and these add up to {float(shares[row].sum()):.8g}. Divide by their sum."
            )
    if not outside.any():
        return outside[:, 0]
    if (changed := outside & outside.new_tensor([name in family.fixed for name in family.names])).any():
        row, column = changed.nonzero()[0].tolist()
        name = family.names[column]
        raise InputError(
            f"{noun} {first + row} has {name}={float(members[row, column]):.8g}, but this solution holds only for "
            f"{name}={family.low[column]:.8g}. Train with a range for {name}."
        )
    return outside.any(1)


def warn_outside(family: Family, members: Tensor, outside: Tensor) -> None:
    if outside.any():
        ranges = ", ".join(
            f"{name} in [{low:g}, {high:g}]"
            for name, low, high in zip(family.names, family.low, family.high, strict=True)
            if low < high
        )
        warnings.warn(
            f"{int(outside.sum())} of {len(members)} members lie outside the trained family ({ranges}), such as "
            f"{family.describe(members[outside][0])}. The answer there is an extrapolation, and is not checked.",
            ExtrapolationWarning,
            stacklevel=5,
        )
