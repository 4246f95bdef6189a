"""Rows of a point file that sum the others up, and are no members."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fourier_ocp.errors import InputError

ALWAYS = re.compile(
    r"((grand |sub)?totals?|sum|average|avg\.?|count|std\.?( ?dev\.?)?|stdev|standard deviation|variance"
    r"|summe|gesamt|mittelwert|somme|moyenne):?",
    re.IGNORECASE,
)
# These may also name a case, as in rows `min`, `nominal` and `max`.
IF_WITHIN = re.compile(r"(mean|median|min\.?|minimum|max\.?|maximum):?", re.IGNORECASE)
# A summary may be rounded by this share.
ROUNDING = 5e-3


def refuse_summaries(path: Path, lines: Sequence[int], members: np.ndarray, others: list[list[str]]) -> None:
    """A mean or an extreme of the rows above lies within their range."""
    low, high = np.minimum.accumulate(members), np.maximum.accumulate(members)
    for row, cells in enumerate(others):
        # A label stands in front of the numbers or behind them, in the first of the other columns that it fills.
        label = next((cell.strip() for cell in cells if cell.strip()), "")
        if not (is_summary := bool(ALWAYS.fullmatch(label))) and row > 0 and IF_WITHIN.fullmatch(label):
            within = np.clip(members[row], low[row - 1], high[row - 1])
            is_summary = np.allclose(members[row], within, ROUNDING, 0)
        if is_summary:
            raise InputError(
                f"{path}, row {lines[row]}: {label!r} looks like a summary of the rows, not a member. Remove it, or "
                "give it another name."
            )
