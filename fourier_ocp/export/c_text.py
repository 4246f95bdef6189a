"""The engine's own headers and records, as parts of one exported C file."""

import math
import re
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from fourier_ocp.optim.native.build import SOURCES
from fourier_ocp.optim.native.records import Record, fields_of

COMMENT = r"/\*(?:(?!\*/).)*\*/"
# With the comment above it. Its body is on one line, or ends with a brace in the first column.
FUNCTION = re.compile(rf"^(?:{COMMENT}\n)?static [^=;{{(]*?(\w+)\([^{{;]*\) \{{(?:[^\n]*\}}|\n.*?^\}})\n", re.M | re.S)
INCLUDE = re.compile(r'^#include "(\w+\.h)"\n', re.M)
# What only the package's own library needs: the sanitizer's gaps, and a queue that threads share.
HOSTED = re.compile(r"^#ifdef (?:__SANITIZE_ADDRESS__|__ATOMIC_RELAXED)\n.*?^(?:#else\n(.*?))?#endif\n", re.M | re.S)
DECLARED = (
    r"^#define (\w+)",
    r"^\} (\w+);",
    r"^typedef \w+ (\w+);",
    r"^ *static const \w+ (\w+)",
    r"^static [^=;{(]*?(\w+)\(",
    r"^(?:static|typedef) \w+ \(\*(?:const )?(\w+)",
)


def _words(code: str) -> set[str]:
    return set(re.findall(r"\w+", re.sub(COMMENT, "", code, flags=re.S)))


def _with_includes(name: str, seen: set[str]) -> str:
    if name in seen:
        return ""
    seen.add(name)
    text = re.sub(r"#if LANES == 1\n(.*?)#else\n.*?#endif\n", r"\1", (SOURCES / name).read_text("utf-8"), flags=re.S)
    earlier = "".join(_with_includes(other, seen) for other in INCLUDE.findall(text))
    return f"{earlier}{INCLUDE.sub('', text)}\n"


def library(headers: Sequence[str], user: str) -> str:
    """The `headers` and what they include, at one lane, without the functions that the code `user` does not need."""
    seen: set[str] = set()
    text = HOSTED.sub(r"\1", "".join(_with_includes(name, seen) for name in headers))
    text = re.sub(rf"^(?:{COMMENT}\n)?(?:enum [^\n]*\n)?\w+ engine_\w+\(.*?\);\n", "", text, flags=re.M | re.S)
    needed = _words(user + "".join(re.findall(r"^static \w+ \(\*const.*?\};", text, re.M | re.S)))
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


class Constants:
    """Records as constant structures. What several share is written once, and what a job writes to is left null."""

    def __init__(self) -> None:
        self.text = ""
        self.bytes = 0  # with a 64-bit processor's types, and room for each array's alignment
        self.largest_int = 0
        self._names: dict[int, tuple[str, Any]] = {}

    def add(self, name: str, record: Record) -> str:
        """Returns the name that it has."""
        if id(record) not in self._names:
            whole = self._initializer(name, record, "")
            self.text += f"static const {record.kind} {name} = {whole};\n"
            self._names[id(record)] = name, record
        return self._names[id(record)][0]

    def add_array(self, name: str, kind: str, values: Tensor) -> str:
        if id(values) not in self._names:
            self.text, self.bytes = self.text + array(name, kind, values), self.bytes + 64 + values.nbytes
            self.largest_int = max(self.largest_int, int(values.max()) if kind == "int" and values.numel() else 0)
            self._names[id(values)] = name, values
        return self._names[id(values)][0]

    def _initializer(self, path: str, record: Record, indent: str) -> str:
        lines = []
        for field in fields_of(record.kind):
            value, own = record[field.name], f"{path}_{field.name.upper()}"
            if isinstance(value, Record):
                own = f"&{self.add(own, value)}" if field.is_pointer else self._initializer(own, value, f"{indent}    ")
            elif field.is_pointer:
                own = self.add_array(own, field.kind, value) if field.is_constant else "NULL"
            else:
                own = number(float(value) if field.kind == "double" else int(value))
                self.largest_int = max(self.largest_int, int(value) if field.kind == "int" else 0)
            self.bytes += 8
            lines.append(f"{indent}    .{field.name} = {own},\n")
        return f"{{\n{''.join(lines)}{indent}}}"
