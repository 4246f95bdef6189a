"""Tables that the commands write, in a form that a spreadsheet opens safely."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from fourier_ocp.files.atomic import Target

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
NEGATIVE_NUMBER = re.compile(r"-\d+([.,]\d+)?([eE][-+]?\d+)?")


def safe_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(FORMULA_STARTS) and not NEGATIVE_NUMBER.fullmatch(text) else text


def _csv_line(cells: Iterable[object]) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(safe_cell(cell) if isinstance(cell, str) else cell for cell in cells)
    return line.getvalue().removesuffix("\r\n").encode() + b"\n"


def write_rows(target: Target, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with target.writer() as file:
        file.writelines(map(_csv_line, chain([header], rows)))


def write_numbers(
    target: Target, header: Sequence[str], chunks: Iterable[tuple[np.ndarray, Sequence[Sequence[str]]]]
) -> None:
    """A chunk at a time: numbers [members, rows, columns] with all their digits, and then each member's texts."""
    with target.writer() as file:
        file.write(_csv_line(header))
        for numbers, texts in chunks:
            for rows, cells in zip(numbers.tolist(), texts, strict=True):
                lines = (
                    "".join(",".join(map(repr, row)) + "\n" for row in rows).replace(".0,", ",").replace(".0\n", "\n")
                )
                file.write(lines.encode().replace(b"\n", _csv_line(["", *cells])) if cells else lines.encode())
