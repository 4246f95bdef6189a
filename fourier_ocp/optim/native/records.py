"""The C's structures, as its headers declare them. Every array that enters one is checked against its declaration."""

import ctypes
import re
from dataclasses import dataclass
from functools import cache
from types import CodeType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.optim.native.build import SOURCES

NUMBERS = {"int": ctypes.c_int, "long": ctypes.c_long, "double": ctypes.c_double}
LONG = torch.int64 if ctypes.sizeof(ctypes.c_long) == 8 else torch.int32
DTYPES = {"int": torch.int32, "long": LONG, "int64_t": torch.int64, "double": torch.float64}
LARGEST_INT = 2**31 - 1
# An empty tensor has no address, and C may not even add 0 to a null pointer.
NOTHING = torch.zeros(1, dtype=torch.float64)


@dataclass(frozen=True)
class Field:
    name: str
    kind: str  # its type in C, or that of what it points to
    is_pointer: bool
    is_constant: bool
    shape: CodeType | None
    below: CodeType | None  # what its entries must stay below


@cache
def _headers() -> str:
    return "".join((SOURCES / name).read_text(encoding="utf-8") for name in ("answers.h", "engine.h"))


@cache
def constants() -> dict[str, int]:
    found: dict[str, int] = {}
    for body in re.findall(r"enum \{(.*?)\}", _headers(), re.DOTALL):
        for place, entry in enumerate(body.split(",")):
            name, _, value = entry.partition("=")
            found[name.strip()] = int(value or place)
    return found


def _expression(text: str | None) -> CodeType | None:
    return compile(text, "engine.h", "eval") if text else None


@cache
def fields_of(name: str) -> list[Field]:
    (body,) = re.findall(rf"typedef struct \{{([^{{}}]*)\}} {name};", _headers())
    found = []
    for constant, kind, names, shape, below in re.findall(
        r"(const )?(\w+) ([^;]+); *(?:/\* \[(.*?)\](?: < (.*?))? \*/)?", body
    ):
        for one in names.split(", "):
            arrays = _expression(shape and f"({shape},)"), _expression(below)
            found.append(Field(one.lstrip("*"), kind, one.startswith("*"), bool(constant), *arrays))
    return found


@cache
def structure(name: str) -> type[ctypes.Structure]:
    def ctype(field: Field) -> Any:
        return ctypes.c_void_p if field.is_pointer else NUMBERS.get(field.kind) or structure(field.kind)

    return type(name, (ctypes.Structure,), {"_fields_": [(field.name, ctype(field)) for field in fields_of(name)]})


class Record:
    """A structure with its `values`, which it keeps alive. Others than its fields are ignored.

    An array that the C may write to is used in place, and is made if it is not given.
    """

    def __init__(self, kind: str, /, **values: Any) -> None:
        self.kind, self.values, entries = kind, values, []
        for field in fields_of(kind):
            if field.shape is not None:
                entry = self._array(field).data_ptr() or NOTHING.data_ptr()
            elif field.kind in NUMBERS:
                entry = values[field.name]
                if field.kind == "int" and not 0 <= entry <= LARGEST_INT:
                    raise ValueError(f"{kind}.{field.name} cannot be {entry}")
            elif (entry := values[field.name]) is not None:
                if entry.kind != field.kind:
                    raise TypeError(f"{kind}.{field.name} cannot be a {entry.kind}")
                entry = entry.address if field.is_pointer else entry.data
            entries.append(entry)
        self.data = structure(kind)(*entries)
        self.address = ctypes.addressof(self.data)

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def _array(self, field: Field) -> Tensor:
        values, dtype = self.values, DTYPES[field.kind]
        assert field.shape is not None
        shape = eval(field.shape, constants(), values)
        if not (field.is_constant or field.name in values):
            values[field.name] = made = torch.empty(shape, dtype=dtype)
            return made
        array = values[field.name]
        if field.is_constant and not isinstance(array, Tensor):
            array = torch.from_numpy(np.array(array))
        # Before the entries are narrowed, which could wrap them into the range.
        if field.below is not None and array.numel():
            entries = array.numpy()
            if entries.min() < 0 or entries.max() >= eval(field.below, constants(), values):
                raise ValueError(f"{self.kind}.{field.name} has an entry out of range")
        if field.is_constant and not (array.dtype == dtype and array.is_contiguous()):
            array = array.to(dtype).contiguous()
        if field.is_constant and 0 in shape and array.shape != shape and not array.numel():
            array = array.view(shape)
        if not (array.shape == shape and array.dtype == dtype and array.is_cpu and array.is_contiguous()):
            raise ValueError(f"{self.kind}.{field.name} must be {dtype} {list(shape)} in one piece, not {array.shape}")
        values[field.name] = array
        return array
