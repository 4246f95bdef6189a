"""Text as people save it, in whatever encoding, and numbers as they type them."""

import codecs
import re
import unicodedata
from pathlib import Path

from fourier_ocp.errors import InputError

_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
FRACTION = re.compile(rf"([-+]?{_DECIMAL})\s*/\s*({_DECIMAL})")
_WITH_FRACTION = re.compile(r"([-+]?)(\d*) ?([¼-¾⅐-⅞])")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def read_text(path: Path) -> str:
    """The file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or the Western Windows code page."""
    data = read_bytes(path)
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and data[:400].count(0) > len(data[:400]) / 4:
        encodings = ["utf-16-le" if data[1:400:2].count(0) > data[0:400:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    raise InputError(f"{path} is not a text file. Save it as UTF-8 text; from a spreadsheet, as CSV.")


def fraction_value(text: str) -> float | None:
    """The value of a text such as 1/3, or None if it is no fraction."""
    match = FRACTION.fullmatch(text.strip())
    return float(match[1]) / float(match[2]) if match and float(match[2]) else None


def typed_number(cell: str, comma: bool) -> float | None:
    """The value of a table's cell, or None. With `comma`, that may be its decimal mark."""
    text = cell.replace(",", ".") if comma else cell
    try:
        return None if "_" in text else float(text)
    except ValueError:
        text = text.replace("−", "-").replace("⁄", "/").strip().strip("'")
    if mixed := _WITH_FRACTION.fullmatch(text):
        return (float(mixed[2] or 0) + unicodedata.numeric(mixed[3])) * (-1 if mixed[1] == "-" else 1)
    # Only wide forms and spaces are made plain. The same rule would turn 10² into 102.
    kinds = ("<wide>", "<noBreak>")
    text = "".join(
        unicodedata.normalize("NFKC", c) if unicodedata.decomposition(c).startswith(kinds) else c for c in text
    )
    try:
        return None if "_" in text else float(re.sub(r"(?<=\d)[dD](?=[-+]?\d)", "e", text))
    except ValueError:
        return fraction_value(text)
