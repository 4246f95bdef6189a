"""Loads the engine at the widths that this processor has, and runs its jobs."""

import ctypes
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.cores import require_wanted
from fourier_ocp.optim.native import build

Poll = ctypes.CFUNCTYPE(ctypes.c_int)
JOBS = (
    "minimise",
    "start",
    "curves",
    "polish",
    "step",
    "read",
    "adjoint",
    "simulate",
    "breaches",
    "roll_out",
    "steer",
    "sweep",
    "evaluate",
    "query",
)
# A job is run on fewer lanes where its memory would be more than this.
MOST_BYTES = 1.5e8


def load(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    for name in JOBS:
        function = getattr(library, f"engine_{name}")
        function.restype = ctypes.c_size_t
        function.argtypes = [ctypes.c_void_p] * (7 if name == "query" else 3)
    return library


@cache
def libraries() -> dict[int, ctypes.CDLL]:
    """By their lanes, in rising order; or none. They all round alike, since all fuse their products or none does."""
    variants, digest = build.variants(), build.sources_digest()
    try:
        widest = load(build.BUILT / variants[0].file(digest)).engine_widest()
        usable = [variant for variant in variants if min(widest, 4) <= variant.needs <= widest]
        return {variant.lanes: load(build.BUILT / variant.file(digest)) for variant in usable}
    except OSError:
        return {}


def why_missing() -> str:
    if (record := build.BUILT / build.FAILURE).is_file():
        cause = record.read_text(encoding="utf-8")
        return f"The native engine was not built: {cause}. Install GCC or Clang, and then the package again."
    return "The native engine has not been built for these sources and this processor. Install the package again."


def memory_of(size: int) -> Tensor:
    """Torch aligns it to 64 bytes."""
    return torch.empty(size + 1, dtype=torch.uint8)


def _answers(keep_time: Callable[[], None] | None, raised: list[BaseException]) -> Iterator[int]:
    """What the C asks whether to go on. Python hears signals there, and keeps what they or the deadline raise.

    A signal raises as soon as Python runs again. A generator is inside its `try` by then, and a function is not.
    """
    try:
        while True:
            yield 1
            require_wanted()
            if keep_time is not None:
                keep_time()
    except GeneratorExit:
        raise
    except BaseException as error:
        # A call or a loop here would let a second signal raise, with nothing to catch it.
        raised += [error]
        yield 0


def prepared(name: str, wanted: int, *arguments: Any) -> tuple[Any, int]:
    """The function on the fewest lanes that hold the `wanted` count, and the bytes that it needs."""
    found = libraries()
    fitting = next((lanes for lanes in found if lanes >= wanted), max(found))
    for lanes in (lanes for lanes in reversed(found) if lanes <= fitting):
        function = getattr(found[lanes], f"engine_{name}")
        if (size := function(*arguments, None, None)) <= MOST_BYTES:
            break
    return function, size


def run(name: str, wanted: int, keep_time: Callable[[], None] | None, *arguments: Any) -> int:
    """With Python's lock released. `keep_time` is called first and then every few milliseconds, and may raise."""
    if keep_time is not None:
        keep_time()
    function, size = prepared(name, wanted, *arguments)
    memory, raised = memory_of(size), list[BaseException]()
    next(answers := _answers(keep_time, raised))
    result = function(*arguments, memory.data_ptr(), Poll(answers.__next__))
    if raised:
        raise raised.pop()
    return result
