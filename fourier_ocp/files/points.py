"""Point files: tables of members as people save them. docs/how-to/point-files.md lists the rules."""

import csv
import io
import math
import re
import warnings
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, compress, islice
from pathlib import Path
from tokenize import TokenError
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fourier_ocp.errors import InputError
from fourier_ocp.files.summaries import refuse_summaries
from fourier_ocp.files.text import read_bytes, read_text, typed_number
from fourier_ocp.files.workbook import NO_VALUE, Sheet, read_sheets
from fourier_ocp.problems.headings import are_units, match, places, plain

if TYPE_CHECKING:
    from fourier_ocp.problems.family import Family

WHITESPACE = " "
# In order of preference: a comma may also be a decimal mark, and spaces may surround any other separator.
DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
# The header and the separator are sought in this many lines that are not empty.
LOOKAHEAD = 60
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

# Such as #N/A or #DIV/0! in the first column, which must not pass for a comment.
SPREADSHEET_ERROR = re.compile(r"#(N/?[AVD]|[^\s,;a-z#]+[!?])([\s,;|]|$)|###+[,;\t|]")

Row = tuple[int, list[str]]  # the line's number, and its cells


class Points(NamedTuple):
    members: np.ndarray  # [members, states + parameters]
    other_headings: list[str]  # of the columns that the family does not use
    others: list[list[str]]  # each member's cells in them


def read_points(path: Path, family: "Family") -> Points:
    """A column that is fixed in the family may be left out, and one that the solver chooses is not read."""
    path = path.expanduser()
    start = read_bytes(path, 6)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is a spreadsheet in an old or encrypted format. Save it as .xlsx or CSV.")
    if start == b"\x93NUMPY":
        columns, table = _read_array(path, family)
    else:
        text = _workbook_text(path, family) if start.startswith(b"PK\x03\x04") else read_text(path)
        columns, table = _read_table(path, text, family, first_line=not start.startswith(b"PK\x03\x04"))
    if not len(table.members):
        raise InputError(f"{path} holds no rows of numbers.")
    members = np.tile(np.array(family.low, dtype=float), (len(table.members), 1))
    members[:, [family.names.index(name) for name in columns]] = table.members
    return table._replace(members=members)


def _unnamed_columns(path: Path, count: int, family: "Family", where: str) -> list[str]:
    varying = [name for name in family.names if name not in family.fixed]
    for names in (list(family.names), varying, [name for name in family.names if name not in family.free_names]):
        if count == len(names):
            return names
    raise InputError(
        f"{path}{where}: there are {count} columns and no header with the problem's names. Give the "
        f"{len(family.names)} columns {list(family.names)} in that order, or name them in a header."
    )


def _read_array(path: Path, family: "Family") -> tuple[list[str], Points]:
    try:
        values = np.load(path, allow_pickle=False)
    except (ValueError, EOFError, OSError, MemoryError, SyntaxError, TokenError) as error:
        raise InputError(f"{path} is damaged, or is not an array of numbers: {error}") from error
    names, others = None, {}
    if fields := values.dtype.names:
        columns = places(fields, family, family.names, f"{path}, row 1")
        others = {field: values[field].ravel() for place, field in enumerate(fields) if place not in columns.values()}
        names, values = list(columns), np.column_stack([values[fields[place]] for place in columns.values()])
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2):
        raise InputError(f"{path} holds {values.dtype} of shape {list(values.shape)}, not a table of real numbers.")
    if values.ndim == 1:
        one_varies = len(family.names) - len(family.fixed) == 1
        if one_varies and len(values) == len(family.names) > 1:
            raise InputError(f"{path} could be one member or {len(values)} of them. Save it with two dimensions.")
        values = values[:, None] if one_varies else values[None]
    names = names or _unnamed_columns(path, values.shape[1], family, "")
    read = np.array([name not in family.free_names for name in names])
    if len(bad := np.argwhere(~np.isfinite(values) & read)):
        raise InputError(f"{path}, row {bad[0, 0] + 1}, column {bad[0, 1] + 1}: the value is not finite.")
    cells = [[str(column[row]) for column in others.values()] for row in range(len(values))]
    return list(compress(names, read)), Points(values[:, read], list(others), cells)


def _workbook_text(path: Path, family: "Family") -> str:
    """The one visible sheet that names the family's columns, or the only one that is not empty, as a text table."""
    sheets, varying = read_sheets(path), set(family.names) - set(family.fixed)

    def has_header(rows: Sheet) -> bool:
        named = ({found[0] for cell in row if (found := match(cell, family))} for row in rows.values())
        return any(names >= varying for names in islice(named, LOOKAHEAD))

    sheets = {title: rows for title, rows in sheets.items() if has_header(rows)} or sheets
    if len(sheets) > 1:
        raise InputError(
            f"{path} has several sheets that could be meant, {list(sheets)}. Save the one as a file of its own."
        )
    rows, text = next(iter(sheets.values()), {}), io.StringIO()
    margin = min((place for row in rows.values() for place, cell in enumerate(row) if cell), default=0)
    lines = (rows.get(number, [])[margin:] for number in range(1, max(rows, default=0) + 1))
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(lines)
    return "sep=\t\n" + text.getvalue()


def _rows(
    lines: Iterable[tuple[int, str]], delimiter: str, path: Path, skip: Callable[[str], bool] | None = None
) -> Iterator[Row]:
    """A quoted cell may run over several lines. `skip` tells the comments among the lines that start a row."""
    starts: list[int] = []

    def texts() -> Iterator[str]:
        for number, line in lines:
            if starts or skip is None or not skip(line):
                starts.append(number)
                yield (" ".join(line.split()) if delimiter == WHITESPACE else line) + "\n"
        if starts and skip is not None:
            raise InputError(f"{path}, row {starts[0]}: a quotation mark is never closed.")

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            number = starts[0]
            starts.clear()
            if any(map(str.strip, cells)):
                yield number, cells
    except csv.Error as error:
        raise InputError(f"{path}, row {starts[0]}: {error}. Is a quotation mark never closed?") from error


def _as_header(number: int, line: str, delimiter: str, path: Path) -> Iterator[Row]:
    """Between spaces, neither a comment's mark nor a unit is a column."""
    if delimiter == WHITESPACE:
        line = re.sub(r"(?<=\S)\s+(\[[^\]]*\]|\([^)]*\))", "", line.lstrip().lstrip("#%"))
    return _rows([(number, line)], delimiter, path)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "```")) and not SPREADSHEET_ERROR.match(line.lstrip())


def _is_data(row: Row | None, header: Row, family: "Family") -> bool:
    """Whether it has a number under each of the family's names, of which there must be all that vary."""
    named = {place: found[0] for place, cell in enumerate(header[1]) if (found := match(cell, family))}
    named = {place: name for place, name in named.items() if name not in family.free_names}
    numbers = row is not None and all(
        place < len(row[1]) and typed_number(row[1][place], True) is not None for place in named
    )
    return numbers and {*named.values(), *family.fixed} == set(family.names)


def _outside_quotes(lines: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Without the later lines of a quoted cell."""
    inside = False
    for number, line in lines:
        if not inside:
            yield number, line
        if line.count('"') % 2 and (inside or (re.search(r'(^|[\t;|, ])"', line) and not _is_comment(line))):
            inside = not inside


def _layout(
    path: Path, head: list[tuple[int, str]], delimiters: Sequence[str], family: "Family"
) -> tuple[str, Row | None]:
    """The separator, and the header: the line before the numbers that names the most of the family's columns."""
    best: tuple[int, str, Row] | None = None
    for number, line in _outside_quotes(head):
        splits = [(delimiter, row) for delimiter in delimiters for row in _as_header(number, line, delimiter, path)]
        numeric = any(all(typed_number(cell, True) is not None for cell in row[1] if cell.strip()) for _, row in splits)
        if numeric and not _is_comment(line) and (best or len(max((row[1] for _, row in splits), key=len)) > 1):
            break
        if (
            best
            and not _is_comment(line)
            and len(best[2][1]) > 1
            and _is_data(dict(splits).get(best[1]), best[2], family)
        ):
            break
        for delimiter, row in splits:
            named = {found[0] for cell in row[1] if (found := match(cell, family))}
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
        typed_number(cell, True) is not None and "," not in (cell[0], cell[-1]) for cell in sample.split()
    )
    mark = next((d for d in delimiters if d in sample.strip(" ") and not (d == "," and spaced)), delimiters[-1])
    return mark, best[2] if best else None


def _read_table(path: Path, text: str, family: "Family", first_line: int) -> tuple[list[str], Points]:
    lines = ((number, line.rstrip("\n")) for number, line in enumerate(io.StringIO(text), first_line))
    head, delimiters = list(islice(((n, line) for n, line in lines if line.strip()), LOOKAHEAD)), DELIMITERS
    if head and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', head[0][1].strip(" "), re.IGNORECASE)):
        head, delimiters = head[1:], (declared[1],)  # type: ignore[assignment]
    delimiter, header = _layout(path, head, delimiters, family)
    columns = {} if header is None else places(header[1], family, family.names, f"{path}, row {header[0]}")

    doubtful: list[str] = []

    def is_comment(line: str) -> bool:
        """A row may also start with an id such as #1 or % up."""
        if not (header and _is_comment(line) and line.lstrip()[0] in "#%") or 0 in columns.values():
            return _is_comment(line)
        cells = next(_rows([(0, line)], delimiter, path))[1]
        if len(cells) <= max(columns.values()) or all(typed_number(cells[i], True) is None for i in columns.values()):
            return True
        if not re.match(r"#\w", line.lstrip()):
            if _filled(cells) > _filled(header[1]) or (delimiter == WHITESPACE and not cells[0].strip("#%")):
                return True
            doubtful.append(cells[0])
        return False

    body = ((n, line) for n, line in chain(head, lines) if header is None or n > header[0])
    rows = _rows(body, delimiter, path, is_comment)
    first = next(rows, None)
    if (
        first
        and header
        and are_units(
            [first[1][place] for place in columns.values() if place < len(first[1])]
            if delimiter != WHITESPACE
            else first[1]
        )
    ):
        first = next(rows, None)
    if first is None:
        return [], Points(np.empty((0, 0)), [], [])
    if header is None:
        first = _past_titles(path, first, rows, family)
        names = _unnamed_columns(path, _filled(first[1]), family, f", row {first[0]}")
        _refuse_unknown_comment_header(path, [row for row in head if row[0] < first[0]][-1:], delimiter, names)
        could_be_one = re.fullmatch(r"[-+]?\d+,\d+", ",".join(first[1]).strip())
        if delimiter == "," and could_be_one and len(family.names) - len(family.fixed) == 1:
            raise InputError(f"{path}, row {first[0]}: the comma could be a decimal mark or a separator. Add a header.")
        columns = {name: place for place, name in enumerate(names) if name not in family.free_names}
        table = _values(path, chain([first], rows), columns, names)
        _warn_of_numbered_header(path, first, table)
        return list(columns), table
    headings = header[1][: _filled(header[1])]
    # R, and pandas when it prints, give the index column no heading.
    if delimiter in (WHITESPACE, "\t") and _filled(first[1]) == len(headings) + 1 and first[1][0].strip() in ("0", "1"):
        table = _values(
            path, chain([first], rows), {name: place + 1 for name, place in columns.items()}, ["", *headings]
        )
        index = [cells[0].strip() for cells in table.others]
        if len(index) < 2 or index != [str(int(index[0]) + row) for row in range(len(index))]:
            raise InputError(f"{path}: the rows have one more column than the header, and it is no index. Name it.")
        return list(columns), table
    table = _values(path, chain([first], rows), columns, headings)
    if doubtful:
        warnings.warn(
            f"{path}: {len(doubtful)} row(s) start like a comment, such as {doubtful[0]!r}, but have their numbers in "
            "place, and are read as members. To leave a row out, delete it.",
            stacklevel=2,
        )
    return list(columns), table


def _warn_of_numbered_header(path: Path, first: Row, table: Points) -> None:
    """pandas heads columns that have no names 0, 1, ... A lone 0 above other whole numbers is too common a start."""
    cells = [cell.strip() for cell in first[1][: _filled(first[1])]]
    if cells == [str(place) for place in range(len(cells))] and (len(cells) > 1 or (table.members % 1).any()):
        warnings.warn(
            f"{path}, row {first[0]}: {', '.join(cells)} is read as a member, but this row may be a header, as pandas "
            "writes it for columns without names. If so, put the problem's names in its place.",
            stacklevel=2,
        )


def _refuse_unknown_comment_header(path: Path, above: list[tuple[int, str]], delimiter: str, names: list[str]) -> None:
    """A comment right above the numbers, with a word for each column, may give another order."""
    for number, line in above if len(names) > 1 and ":" not in "".join(line for _, line in above) else []:
        for _, cells in chain(*(_as_header(number, line, mark, path) for mark in (delimiter, WHITESPACE))):
            if (
                _is_comment(line)
                and _filled(cells) == len(names)
                and all(typed_number(plain(c), True) is None for c in cells)
            ):
                raise InputError(
                    f"{path}, row {number}: the comment {line.strip()!r} could be a header, but does not name {names}. "
                    "Put those names in the line above the numbers."
                )


def _filled(cells: list[str]) -> int:
    return max(place for place, cell in enumerate(cells, 1) if cell.strip())


def _is_title(cells: list[str]) -> bool:
    """Mostly words, and no start like a number's, which would make it a mistyped row."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return 2 * sum(typed_number(cell, True) is not None for cell in filled) < len(filled) and not re.match(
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
            "If it is a title, put those names in a line below it."
        )
    return row


def _values(path: Path, rows: Iterable[Row], places: dict[str, int], headings: list[str]) -> Points:
    values, columns, width = array("d"), list(places.items()), len(headings)
    unused, others = [place for place in range(width) if place not in places.values()], []
    # For each decimal mark, where it was first seen; and whether it ever appears where it cannot group thousands.
    marks: dict[str, tuple[int, str, str]] = {}
    plain_comma, lines = False, array("q")
    for line, cells in rows:
        if len(cells) > width and _filled(cells) > width:
            raise InputError(
                f"{path}, row {line}: there are {_filled(cells)} values where {width} are expected. If commas are "
                "decimal marks, separate the columns with semicolons."
            )
        lines.append(line)
        others.append([cells[place] if place < len(cells) and cells[place] != NO_VALUE else "" for place in unused])
        for name, place in columns:
            cell = cells[place] if place < len(cells) else ""
            comma = "," in cell
            value = typed_number(cell, comma)
            if value is None or not math.isfinite(value):
                cause = f"{cell.strip()!r} is not a finite number" if cell.strip() else "the value is missing"
                if cell == NO_VALUE:
                    cause = "its formula has no stored value. Open the workbook in a spreadsheet program, and save it"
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
    other_headings = [headings[place].lstrip("#% ").strip() or "index" for place in unused]
    members = np.frombuffer(values).reshape(-1, len(columns))
    refuse_summaries(path, lines, members, others)
    return Points(members, other_headings, others)
