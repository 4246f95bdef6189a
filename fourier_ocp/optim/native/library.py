"""Loads the engine at the widths that this processor has, and runs its jobs."""

import ctypes
import threading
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


class _Watch(threading.local):
    """What the C asks whether to go on. Python hears signals there, and keeps what they or the deadline raise."""

    def __init__(self) -> None:
        self.keep_time: Callable[[], None] | None = None
        self.raised: BaseException | None = None
        # A signal raises as soon as Python runs again. A generator is inside its `try` by then, and a function is not.
        answers = self._answers()
        next(answers)
        self.poll = Poll(answers.__next__)

    def _answers(self) -> Iterator[int]:
        while True:
            try:
                while True:
                    yield self.raised is None
                    require_wanted()
                    if self.keep_time is not None:
                        self.keep_time()
            except GeneratorExit:
                return
            except BaseException as error:
                self.raised = error


_watch = _Watch()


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
    (function, size), watch = prepared(name, wanted, *arguments), _watch
    memory, watch.keep_time, watch.raised = memory_of(size), keep_time, None
    result = function(*arguments, memory.data_ptr(), watch.poll)
    raised, watch.keep_time, watch.raised = watch.raised, None, None
    if raised is not None:
        raise raised
    return result
