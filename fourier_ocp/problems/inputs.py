"""Checks of the numbers and the members that a caller passes."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, count, takewhile, zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.errors import ExtrapolationWarning, InputError
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.headings import match, places

# Relative slack for rounding. It covers float32, and shares written with six decimals.
SLACK = 5e-6
PLAIN, FLOAT64 = {int, float, np.float64, np.ndarray}, np.dtype(np.float64)


def masked_count(value: Any) -> int:
    """Of a masked array or tensor, or of lists of them. NumPy's own conversion drops a mask without a word."""
    if isinstance(value, list | tuple):
        return 0 if is_plain(value) else sum(map(masked_count, value))
    if type(value).__name__ == "MaskedTensor":
        return int((~value.get_mask()).sum())
    mask = None if isinstance(value, Tensor) or not isinstance(value, np.ndarray) else getattr(value, "mask", None)
    return 0 if mask is None else int(np.count_nonzero(np.ascontiguousarray(mask).view(bool)))


def is_plain(value: Any) -> bool:
    """Numbers and NumPy's own arrays, or lists of them: nothing that has names or a mask."""
    level = [value]
    while not (kinds := set(map(type, level))) <= PLAIN:
        if not kinds <= {list, tuple}:
            return False
        level = list(chain.from_iterable(level))
    return True


def plain_array(value: Any) -> np.ndarray | None:
    """In float64; or None for a tensor, a table, and all else that needs a closer look."""
    if type(value) is np.ndarray and value.dtype is FLOAT64:
        return value
    try:
        array = np.asarray(value) if is_plain(value) else None
    except (TypeError, ValueError, RuntimeError):
        return None
    return array.astype(float, copy=False) if array is not None and array.dtype.kind in "iuf" else None


def as_float64(value: Any, name: str, device: torch.device, finite: bool = True) -> Tensor:
    if (hidden := masked_count(value)) > 0:
        raise InputError(
            f"{name} has a mask that hides {hidden:,} value(s), and what lies under a mask is no data. Leave those "
            "out, or fill them in."
        )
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


def _keys(value: Any) -> list[Any]:
    """Of a dictionary, of any kind of data frame, or of an array with named fields."""
    if isinstance(value, Tensor):
        return []
    if hasattr(value, "keys"):
        return list(value.keys())
    fields = getattr(getattr(value, "dtype", None), "names", None)
    return list(fields or getattr(value, "column_names", getattr(value, "columns", ())))


def _parts(key: Any) -> tuple[Any, ...]:
    """A heading of several rows, such as a name above its unit, is a tuple."""
    return key if isinstance(key, tuple) else (key,)


def has_names(value: Any) -> bool:
    """A dictionary, or a table whose columns are more than numbered."""
    return isinstance(value, Mapping) or any(isinstance(part, str) for key in _keys(value) for part in _parts(key))


def _headings(keys: list[Any], family: Family) -> list[str]:
    """Of several rows of headings, the first that names the most of the family's columns."""
    rows = [[str(part) for part in row] for row in zip_longest(*map(_parts, keys), fillvalue="")]
    return max(rows, key=lambda row: len({found[0] for cell in row if (found := match(cell, family))}), default=[])


def _column(table: Any, keys: list[Any], place: int) -> Any:
    try:
        return table[keys[place]]
    except (TypeError, LookupError, ValueError):
        return np.asanyarray(table)[..., place]


def _with_names(value: Any, family: Family) -> Any:
    """A named tuple that has any of the family's names, as a dictionary; rows that have names, as one table."""
    if isinstance(value, tuple) and any(match(name, family) for name in getattr(value, "_fields", ())):
        return value._asdict()  # type: ignore[attr-defined]
    if type(value) in (list, tuple) and len(value) and has_names(first := _with_names(value[0], family)):
        rows, keys = [_with_names(row, family) for row in value], _keys(first)
        if any({*_keys(row)} != {*keys} for row in rows):
            raise InputError(f"Each row must have the names of the first, {keys}.")
        return {key: [row[key] for row in rows] for key in keys}
    return value


def _entry_by_entry(value: Any, family: Family, label: str, convert: Callable[[Any, str], Tensor]) -> Any:
    """In a dictionary, `price` may hold `price_0`, `price_1` and so on along its last axis."""
    names = {*family.names}
    for key in [key for key in value if key not in names and f"{key}_0" in names] if isinstance(value, Mapping) else ():
        own = [*takewhile(names.__contains__, (f"{key}_{k}" for k in count()))]
        entries = convert(value[key], f"{label}[{key!r}]")
        if entries.shape[-1:] != (len(own),) or entries.dim() > 2 or value.keys() & own:
            raise InputError(
                f"{label}[{key!r}] stands for {own[0]} to {own[-1]}, so it must have shape [{len(own)}] or "
                f"[members, {len(own)}], with none of them given again. Its shape is {list(entries.shape)}."
            )
        value = {name: entry for name, entry in value.items() if name != key} | dict(
            zip(own, entries.unbind(-1), strict=True)
        )
    return value


def by_name(
    value: Any, family: Family, wanted: Sequence[str], label: str, convert: Callable[[Any, str], Tensor]
) -> Any:
    """The columns `wanted` of a table that `has_names`, side by side. Anything else stays as it is."""
    if not has_names(value := _with_names(value, family)):
        return value
    keys = _keys(value := _entry_by_entry(value, family, label, convert))
    found = places(_headings(keys, family), family, wanted, label)
    given = [_column(value, keys, found[name]) if name in found else family.fixed[name] for name in wanted]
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
        (max(low - slack, -SLACK) if family.simplex and column < family.given else low - slack, high + slack)
        for column, (low, high, slack) in enumerate(ranges)
    ]


def all_inside(family: Family, members: Tensor) -> bool:
    """The usual case, which each column's extremes tell."""
    columns, ranges = members.T.contiguous(), within_ranges(family)
    if family.simplex:
        columns = torch.cat([columns, columns[: family.given].sum(0, keepdim=True)])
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
        shares = members[:, : family.given]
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
