"""Queries on plain arrays, answered by the C. Anything else gets None, and is left to the caller."""

import ctypes
import math
import struct
from typing import Any, NamedTuple

import numpy as np

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.law import Law
from fourier_ocp.memory import keep_freed_memory
from fourier_ocp.optim.native import library
from fourier_ocp.optim.native.records import Record, constants
from fourier_ocp.optim.native.tables import atlas_record, law_record
from fourier_ocp.problems.inputs import plain_array

NUMBERS = float, np.float64
# A query of fewer numbers than this keeps Python's lock, and so can keep its memory from one call to the next.
SMALL, MOST_FORMS = 20_000, 64
_pack, _address = struct.Struct("d").pack, ctypes.addressof
_buffer: Any = ctypes.c_char.from_buffer
_HoldingLock = ctypes.PYFUNCTYPE(ctypes.c_size_t, *[ctypes.c_void_p] * 7)

Shape = tuple[int, ...]


class _Form(NamedTuple):
    """What is the same for all queries of one quantity and the same shapes."""

    query: Record
    shape: Shape  # of the answer
    lanes: int
    function: Any  # for a small query
    memory: Any
    addresses: tuple[int, int]


class Queries:
    def __init__(self, atlas: Atlas, law: Law | None) -> None:
        self.atlas, self.law, self.family = atlas, law, atlas.family
        self._tables: dict[bool, Record] = {}
        self._forms: dict[object, _Form | None] = {}
        keep_freed_memory()

    def __call__(self, name: str, t: Any, x0: Any, p: Any, members_checked: bool = False) -> Any:
        """A quantity of the atlas, or "law". The horizon and the cost ignore `t`."""
        times = None if type(t) in NUMBERS else plain_array(t)
        x0, parameters = plain_array(x0), None if p is None else plain_array(p)
        if x0 is None or (parameters is None and p is not None) or (times is None and type(t) not in NUMBERS):
            return None
        key = name, () if times is None else times.shape, x0.shape, None if parameters is None else parameters.shape
        try:
            form = self._forms[key]
        except KeyError:
            if len(self._forms) > MOST_FORMS:
                self._forms.clear()
            form = self._forms[key] = self._form(*key)
        if form is None:
            return None
        out = np.empty(form.shape)
        if form.function is not None:
            given = _pack(t) if times is None else times.tobytes(), x0.tobytes()
            query, memory = form.addresses
            further = None if parameters is None else parameters.tobytes()
            odd = form.function(query, *given, further, _address(_buffer(out)), memory, None)
        else:
            arrays = [
                None if part is None else np.require(part, float, ["C", "A"])
                for part in (t if times is None else times, x0, parameters)
            ]
            addresses = [None if part is None else part.ctypes.data for part in (*arrays, out)]
            odd = library.run("query", form.lanes, None, form.query.address, *addresses)
        if odd and not (members_checked and odd == constants()["ODD_MEMBERS"]):
            return None
        return out if form.shape else out[()]

    def _table(self, of_law: bool) -> Record:
        if of_law not in self._tables:
            self._tables[of_law] = law_record(self.law) if self.law and of_law else atlas_record(self.atlas)
        return self._tables[of_law]

    def _form(self, name: str, t: Shape, x0: Shape, p: Shape | None) -> _Form | None:
        n, controls, of_law = len(self.family.states), len(self.atlas.saturation.low), name == "law"
        members = [(x0, n)] + ([] if p is None else [(p, len(self.family.parameters))])
        if any(len(shape) not in (1, 2) or shape[-1] != width for shape, width in members) or len(t) > 2 - of_law:
            return None
        rows = [shape[0] for shape, _ in members if len(shape) == 2]
        if len({*rows} - {1}) > 1:
            return None
        count = min({*rows} - {1}, default=1)
        if of_law and t:
            if count not in (1, t[0]):
                return None
            rows, count = [t[0]], t[0]
        elif len(t) == 2 and t[0] != count:
            return None
        components = controls if name in ("drive", "law") else n if name in ("state", "costate") else 0
        times = t[-1:] if components and not of_law else ()
        shape = (*[count] * bool(rows), *times, *[components] * (name not in ("horizon", "cost")))
        if not math.prod(shape):
            return None

        table = self._table(of_law)
        steps = [shape[-1] * (len(shape) == 2 and shape[0] > 1) for shape in (x0, p or (0,))]
        query = Record(
            "Query",
            count=count,
            times=math.prod(times) * bool(components),
            x0_step=steps[0],
            p_step=steps[1],
            t_step=len(t) if of_law else t[-1] if len(t) == 2 else 0,
            components=components,
            clipped=int(name == "drive"),
            atlas=None if of_law else table,
            quantity=None,
            law=table if of_law else None,
        )
        if not of_law:
            # The C tells the quantities apart by their places in the atlas.
            query.data.quantity = table.address + getattr(type(table.data), name).offset
        # An atlas's sums fill the lanes even for one member.
        lanes = count if of_law else max(library.libraries())
        if math.prod(shape) + 10 * count > SMALL:
            return _Form(query, shape, lanes, None, None, (0, 0))
        function, size = library.prepared("query", lanes, query.address, None, None, None, None)
        memory, function = library.memory_of(size), _HoldingLock(ctypes.cast(function, ctypes.c_void_p).value or 0)
        return _Form(query, shape, lanes, function, memory, (query.address, memory.data_ptr()))
