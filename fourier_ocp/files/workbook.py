"""The cells of an .xlsx workbook, as texts."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fourier_ocp.errors import InputError
from fourier_ocp.files.archives import require_intact
from fourier_ocp.files.text import read_bytes

# Stands for a formula whose result the file does not hold, as when a program has written it.
NO_VALUE = "#FORMULA!"
# A sheet's XML may be this many times larger unpacked.
MOST_GROWTH = 200

Sheet = dict[int, list[str]]  # the rows that are not empty, by their numbers


def read_sheets(path: Path) -> dict[str, Sheet]:
    """Those that are neither hidden nor empty, by their titles."""
    from openpyxl import load_workbook

    data = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_intact(archive, len(data), MOST_GROWTH)
            # XlsxWriter stores 0 for each formula, and asks whoever opens the file to work them out.
            names = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)) for name in names)
        with warnings.catch_warnings():
            # It warns of formatting that it drops.
            warnings.simplefilter("ignore")
            books = (load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False))
            sheets = {
                values.title: dict(_rows(values, formulas, stale))
                for values, formulas in zip(*(book.worksheets for book in books), strict=True)
                if values.sheet_state == "visible"
            }
    except Exception as error:
        raise InputError(
            f"{path} is a damaged spreadsheet, or another archive ({error}). Save it as .xlsx or CSV."
        ) from error
    return {title: rows for title, rows in sheets.items() if rows}


def _rows(values: Any, formulas: Any, stale: bool) -> Iterator[tuple[int, list[str]]]:
    def text(cell: Any, formula: Any) -> str:
        # A formula that gave an empty text has the type "str".
        missing = (cell.value is None and cell.data_type != "str") or (stale and cell.value == 0)
        return NO_VALUE if missing and formula.data_type == "f" else "" if cell.value is None else str(cell.value)

    # The stated size may be wrong, and one coloured cell far away would widen every row.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for number, (row, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        cells = list(map(text, row, written))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells
