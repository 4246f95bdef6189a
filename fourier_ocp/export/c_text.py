"""The engine's own headers and records, as parts of one exported C file."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.optim.native.build import SOURCES
from fourier_ocp.optim.native.records import Field, Record, fields_of

COMMENT = r"/\*(?:(?!\*/).)*\*/"
# With the comment above it. Its body is on one line, or ends with a brace in the first column.
FUNCTION = re.compile(rf"^(?:{COMMENT}\n)?static [^=;{{(]*?(\w+)\([^{{;]*\) \{{(?:[^\n]*\}}|\n.*?^\}})\n", re.M | re.S)
DECLARED = (
    r"^#define (\w+)",
    r"^\} (\w+);",
    r"^typedef \w+ (\w+);",
    r"^ *static const \w+ (\w+)",
    r"^static [^=;{(]*?(\w+)\(",
)


def _words(code: str) -> set[str]:
    return set(re.findall(r"\w+", re.sub(COMMENT, "", code, flags=re.S)))


def library(headers: Sequence[str], user: str) -> str:
    """The `headers` at one lane, without the functions that the code `user` does not need."""
    text = "\n".join((SOURCES / name).read_text(encoding="utf-8") for name in headers)
    text = re.sub(r"#if LANES == 1\n(.*?)#else\n.*?#endif\n", r"\1", text, flags=re.S)
    text = re.sub(r'^#include "\w+\.h"\n', "", text, flags=re.M)
    needed = _words(user)
    # A function calls only those that stand before it.
    for function in reversed(list(FUNCTION.finditer(text))):
        if function[1] in needed:
            needed |= _words(function[0])
        else:
            text = text[: function.start()] + text[function.end() :]
    return re.sub(r"\n{3,}", "\n\n", text)


def prefixed(code: str, prefix: str) -> str:
    """Each name that `code` keeps to its file becomes PREFIX_name_, so that it clashes with nothing."""
    names = {name for pattern in DECLARED for name in re.findall(pattern, code, re.M)}
    for body in re.findall(r"^enum \{(.*?)\}", code, re.M | re.S):
        names |= {entry.split("=")[0].strip() for entry in body.split(",")}

    def renamed(word: re.Match[str]) -> str:
        return f"{prefix}_{word[0]}_" if word[0] in names else word[0]

    return re.sub(rf"{COMMENT}|\b[A-Za-z_]\w*", renamed, code, flags=re.S)


def number(value: float) -> str:
    return repr(value) if math.isfinite(value) else "NAN" if math.isnan(value) else "-INFINITY"[value > 0 :]


def array(name: str, kind: str, values: Tensor) -> str:
    # C has no empty arrays.
    words, step = [number(value) for value in values.flatten().tolist() or [0]], 4 if kind == "double" else 24
    lines = "".join(f"\n    {', '.join(words[start : start + step])}," for start in range(0, len(words), step))
    return f"static const {kind} {name}[] = {{{lines}\n}};\n"


def _leaves(record: Record) -> Iterator[tuple[Field, Any]]:
    for field in fields_of(record.kind):
        value = record[field.name]
        yield from _leaves(value) if isinstance(value, Record) else [(field, value)]


def constant_bytes(record: Record) -> int:
    """With a 64-bit processor's types, and room for each array's alignment."""
    return sum(8 + (64 + value.nbytes if field.is_pointer else 0) for field, value in _leaves(record))


def largest_int(record: Record) -> int:
    numbers = (torch.as_tensor(value) for field, value in _leaves(record) if field.kind == "int")
    return max(int(values.max()) for values in numbers if values.numel())


def constant(name: str, record: Record) -> str:
    """Its arrays, and then the structure."""
    arrays: list[str] = []

    def initializer(path: str, record: Record, indent: str) -> str:
        lines = []
        for field in fields_of(record.kind):
            value, own = record[field.name], f"{path}_{field.name.upper()}"
            if field.is_pointer:
                arrays.append(array(own, field.kind, value))
            elif isinstance(value, Record):
                own = initializer(own, value, f"{indent}    ")
            else:
                own = number(float(value) if field.kind == "double" else int(value))
            lines.append(f"{indent}    .{field.name} = {own},\n")
        return f"{{\n{''.join(lines)}{indent}}}"

    whole = initializer(name, record, "")
    return f"{''.join(arrays)}static const {record.kind} {name} = {whole};\n"
