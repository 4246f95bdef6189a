"""Point files: tables of members as people save them. docs/point-files.md lists the rules."""

import csv
import io
import math
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from tokenize import TokenError
from typing import TYPE_CHECKING

import numpy as np

from fourier_ocp.errors import InputError
from fourier_ocp.files.atomic import atomic_writer
from fourier_ocp.files.text import fraction_value, read_bytes, read_text

if TYPE_CHECKING:
    from fourier_ocp.problems.family import Family

WHITESPACE = " "
# In order of preference: a comma may also be a decimal mark, and spaces may surround any other separator.
DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
# The header and the separator are sought in this many lines that are not empty.
LOOKAHEAD = 60
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

# Such as #N/A or #DIV/0! in the first column, which must not pass for a comment.
SPREADSHEET_ERROR = re.compile(r"#(N/?[AVD]|[^\s,;a-z#]+[!?])([\s,;|]|$)|###+[,;\t|]")

Row = tuple[int, list[str]]  # the line's number, and its cells


def read_points(path: Path, family: "Family") -> np.ndarray:
    """[members, states + parameters]. A column that is fixed in the family may be left out."""
    path = path.expanduser()
    start = read_bytes(path, 6)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet or an archive. Save the table as CSV or .npy.")
    columns, values = _read_array(path, family) if start == b"\x93NUMPY" else _read_table(path, family)
    if not len(values):
        raise InputError(f"{path} holds no rows of numbers.")
    members = np.tile(np.array(family.low, dtype=float), (len(values), 1))
    members[:, [family.names.index(name) for name in columns]] = values
    return members


def _unnamed_columns(path: Path, count: int, family: "Family", where: str) -> list[str]:
    varying = [name for name in family.names if name not in family.fixed]
    for names in (list(family.names), varying):
        if count == len(names):
            return names
    raise InputError(
        f"{path}{where}: there are {count} columns and no header with the problem's names. Give the "
        f"{len(family.names)} columns {list(family.names)} in that order, or name them in a header."
    )


def _read_array(path: Path, family: "Family") -> tuple[list[str], np.ndarray]:
    try:
        values = np.load(path, allow_pickle=False)
    except (ValueError, EOFError, OSError, MemoryError, SyntaxError, TokenError) as error:
        raise InputError(f"{path} is damaged, or is not an array of numbers: {error}") from error
    names = None
    if values.dtype.names:
        places = _places(path, (1, list(values.dtype.names)), family)
        names, values = list(places), np.column_stack([values[values.dtype.names[i]] for i in places.values()])
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2):
        raise InputError(f"{path} holds {values.dtype} of shape {list(values.shape)}, not a table of real numbers.")
    if values.ndim == 1:
        one_varies = len(family.names) - len(family.fixed) == 1
        if one_varies and len(values) == len(family.names) > 1:
            raise InputError(f"{path} could be one member or {len(values)} of them. Save it with two dimensions.")
        values = values[:, None] if one_varies else values[None]
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise InputError(f"{path}, row {bad[0, 0] + 1}, column {bad[0, 1] + 1}: the value is not finite.")
    return names or _unnamed_columns(path, values.shape[1], family, ""), values


def _name(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().lstrip("#").strip().strip("\"'")


def _match(cell: str, family: "Family") -> str | None:
    """The family's name for a heading: exactly, or else in any letter case and without a unit in brackets."""
    heading = _name(cell)
    for candidates in (
        [name for name in family.names if _name(name) == heading],
        [name for name in family.names if _name(name).casefold() == heading.casefold()],
    ):
        if len(candidates) == 1:
            return candidates[0]
    return None


def _places(path: Path, header: Row, family: "Family") -> dict[str, int]:
    line, cells = header
    places: dict[str, int] = {}
    for place, cell in enumerate(cells):
        if (name := _match(cell, family)) is not None and places.setdefault(name, place) != place:
            raise InputError(f"{path}, row {line}: columns {places[name] + 1} and {place + 1} are both named {name}.")
    missing = [name for name in family.names if name not in places]
    strangers = [cell for cell in cells[1:] if _name(cell) and _match(cell, family) is None]
    # A fixed column may be absent, unless an unknown heading could be its misspelling.
    needed = [
        name
        for name in missing
        if name not in family.fixed
        or any(_name(name).casefold() in _name(cell).casefold()[: len(name) + 1] for cell in strangers)
    ]
    if needed:
        raise InputError(f"{path}, row {line}: there is no column named {needed[0]}. The header has {cells}.")
    return places


def _rows(lines: Iterable[tuple[int, str]], delimiter: str, path: Path) -> Iterator[Row]:
    for number, line in lines:
        if delimiter == WHITESPACE:
            cells = [cell.strip('"') for cell in (line.lstrip()[1:] if _is_comment(line) else line).split()]
        elif '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"{path}, row {number}: {error}.") from error
        else:
            cells = line.split(delimiter)
        if any(map(str.strip, cells)):
            yield number, cells


def _number(cell: str, comma: bool) -> float | None:
    text = cell.replace(",", ".") if comma else cell
    try:
        return None if "_" in text else float(text)
    except ValueError:
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("⁄", "/").strip().strip("'")
        try:
            return float(re.sub(r"(?<=\d)[dD](?=[-+]?\d)", "e", text))
        except ValueError:
            return fraction_value(text)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not SPREADSHEET_ERROR.match(line.lstrip())


def _layout(
    path: Path, head: list[tuple[int, str]], delimiters: Sequence[str], family: "Family"
) -> tuple[str, Row | None]:
    """The separator, and the header: the line before the numbers that names the most of the family's columns."""
    best: tuple[int, str, Row] | None = None
    for number, line in head:
        splits = [(delimiter, row) for delimiter in delimiters for row in _rows([(number, line)], delimiter, path)]
        numeric = any(all(_number(cell, True) is not None for cell in row[1] if cell.strip()) for _, row in splits)
        if numeric and not _is_comment(line) and (best or len(max((row[1] for _, row in splits), key=len)) > 1):
            break
        for delimiter, row in splits:
            named = {_match(cell, family) for cell in row[1]} - {None}
            # A title may mention a name, but a header split on spaces has little else.
            if named and (delimiter != WHITESPACE or 2 * len(named) >= len(row[1]) - 1):
                score = 2 * len(named) + (delimiter != WHITESPACE and len(row[1]) > 1)
                if best is None or score > best[0] or (score == best[0] and number > best[2][0]):
                    best = score, delimiter, row
    data = [line for number, line in head if not _is_comment(line) and (best is None or number > best[2][0])]
    if best is not None and len(best[2][1]) == 1 and len(delimiters) > 1:
        # With a single column, a comma can only be a decimal mark.
        return ";", best[2]
    if best is not None and not (_is_comment(dict(head)[best[2][0]]) and best[1] == WHITESPACE):
        return best[1], best[2]
    # NumPy writes `# x v` above rows with any separator.
    sample = data[-1] if data else ""
    spaced = len(sample.split()) > 1 and all(
        _number(cell, True) is not None and "," not in (cell[0], cell[-1]) for cell in sample.split()
    )
    found = next((d for d in delimiters if d in sample.strip(" ") and not (d == "," and spaced)), delimiters[-1])
    return found, best[2] if best else None


def _read_table(path: Path, family: "Family") -> tuple[list[str], np.ndarray]:
    lines = ((number, line.rstrip("\n")) for number, line in enumerate(io.StringIO(read_text(path)), 1) if line.strip())
    head, delimiters = list(islice(lines, LOOKAHEAD)), DELIMITERS
    if head and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', head[0][1].strip(" "), re.IGNORECASE)):
        head, delimiters = head[1:], (declared[1],)  # type: ignore[assignment]
    delimiter, header = _layout(path, head, delimiters, family)
    after = header[0] if header else 0
    rows = _rows(((n, line) for n, line in chain(head, lines) if n > after and not _is_comment(line)), delimiter, path)
    if (first := next(rows, None)) is None:
        return [], np.empty((0, 0))

    if header is None:
        first = _past_titles(path, first, rows, family)
        names = _unnamed_columns(path, _filled(first[1]), family, f", row {first[0]}")
        places, width = {name: place for place, name in enumerate(names)}, len(names)
        could_be_one = re.fullmatch(r"[-+]?\d+,\d+", ",".join(first[1]).strip())
        if delimiter == "," and could_be_one and len(family.names) - len(family.fixed) == 1:
            raise InputError(f"{path}, row {first[0]}: the comma could be a decimal mark or a separator. Add a header.")
    else:
        places, width = _places(path, header, family), _filled(header[1])
        # R, and pandas when it prints, give the index column no heading.
        if delimiter in (WHITESPACE, "\t") and _filled(first[1]) == width + 1 and first[1][0].strip() in ("0", "1"):
            return _indexed(path, chain([first], rows), places, width)
    return list(places), _values(path, chain([first], rows), places, width)


def _indexed(path: Path, rows: Iterable[Row], places: dict[str, int], width: int) -> tuple[list[str], np.ndarray]:
    values = _values(path, rows, {"the index": 0} | {name: place + 1 for name, place in places.items()}, width + 1)
    if len(values) < 2 or (np.diff(values[:, 0]) != 1).any():
        raise InputError(f"{path}: the rows have one more column than the header, and it is no index. Name it.")
    return list(places), values[:, 1:]


def _filled(cells: list[str]) -> int:
    return max(place for place, cell in enumerate(cells, 1) if cell.strip())


def _is_title(cells: list[str]) -> bool:
    """Mostly words, and no start like a number's, which would make it a mistyped row."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return 2 * sum(_number(cell, True) is not None for cell in filled) < len(filled) and not re.match(
        r"[-+.#\d]", filled[0]
    )


def _past_titles(path: Path, row: Row, rows: Iterator[Row], family: "Family") -> Row:
    """The first row of numbers. Unknown headings are refused, since their order cannot be trusted."""
    titles = []
    while _is_title(row[1]):
        titles.append(row)
        if (following := next(rows, None)) is None:
            raise InputError(f"{path} holds no rows of numbers.")
        row = following
    if titles and _filled(titles[-1][1]) == _filled(row[1]):
        raise InputError(
            f"{path}, row {titles[-1][0]}: the header {titles[-1][1]} does not name {list(family.names)}. "
            "If it is a title, start it with #."
        )
    return row


def _values(path: Path, rows: Iterable[Row], places: dict[str, int], width: int) -> np.ndarray:
    values, columns = array("d"), list(places.items())
    # For each decimal mark, where it was first seen; and whether it ever appears where it cannot group thousands.
    marks: dict[str, tuple[int, str, str]] = {}
    plain_comma = False
    for line, cells in rows:
        if len(cells) > width and _filled(cells) > width:
            raise InputError(
                f"{path}, row {line}: there are {_filled(cells)} values where {width} are expected. If commas are "
                "decimal marks, separate the columns with semicolons."
            )
        for name, place in columns:
            cell = cells[place] if place < len(cells) else ""
            comma = "," in cell
            value = _number(cell, comma)
            if value is None or not math.isfinite(value):
                cause = f"{cell.strip()!r} is not a finite number" if cell.strip() else "the value is missing"
                raise InputError(f"{path}, row {line}, column {place + 1} ({name}): {cause}.")
            if comma or ("." not in marks and "." in cell):
                marks.setdefault("," if comma else ".", (line, f"{place + 1} ({name})", cell.strip()))
                plain_comma = plain_comma or (comma and not GROUPED.fullmatch(cell.strip()))
            values.append(value)
    if "," in marks and ("." in marks or not plain_comma):
        line, column, cell = max(marks.values())
        cause = "the file uses both commas and points in numbers" if "." in marks else "its comma could group thousands"
        raise InputError(
            f"{path}, row {line}, column {column}: {cell!r} is ambiguous: {cause}. Use decimal points only."
        )
    return np.frombuffer(values).reshape(-1, len(columns))


def safe_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(FORMULA_STARTS) else text


def _csv_line(cells: Iterable[object]) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(safe_cell(cell) if isinstance(cell, str) else cell for cell in cells)
    return line.getvalue().removesuffix("\r\n").encode() + b"\n"


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with atomic_writer(path) as file:
        file.writelines(map(_csv_line, chain([header], rows)))


def write_numbers(path: Path, header: Sequence[str], chunks: Iterable[np.ndarray]) -> None:
    """Rows of numbers with all their digits, a chunk at a time."""
    with atomic_writer(path) as file:
        file.write(_csv_line(header))
        for chunk in chunks:
            text = "".join(",".join(map(repr, row)) + "\n" for row in chunk.tolist())
            file.write(text.replace(".0,", ",").replace(".0\n", "\n").encode())
