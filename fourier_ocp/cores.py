"""How work uses the processor's cores: pieces of a batch go to threads, and one large product to torch's own."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

from fourier_ocp.memory import keep_freed_memory
from fourier_ocp.modes import solver_mode

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# From this many operations on, a product or a factorisation gains from torch's own threads.
LARGE = 1e8
# This many take a fraction of a second.
BETWEEN_POLLS = 1e10
# A new thread starts from the default, so work that has been spread is not spread again.
_cores = ContextVar("cores", default=1)
_abandoned = ContextVar[threading.Event | None]("abandoned", default=None)


def available_cores() -> int:
    return _cores.get()


@contextmanager
def _torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def using_cores(count: int | None = None) -> Iterator[None]:
    """By default, as many as torch has. Its own threads rest: small tensors gain nothing, and lose on a busy core."""
    keep_freed_memory()
    token = _cores.set(count or torch.get_num_threads())
    try:
        with _torch_threads(1):
            yield
    finally:
        _cores.reset(token)


@contextmanager
def dense_algebra(operations: float) -> Iterator[None]:
    """For work whose main products or factorisations have about this many `operations` each."""
    if operations < LARGE or available_cores() == 1:
        yield
        return
    with _torch_threads(available_cores()):
        yield


def require_wanted() -> None:
    """For long work in a thread, which hears no signal itself."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise CancelledError


def spread(work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """`work` for each piece, side by side, and without gradients."""
    threads = min(available_cores(), len(pieces))
    work = solver_mode(torch.is_inference_mode_enabled())(work)
    if threads <= 1:
        return [work(piece) for piece in pieces]
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=_abandoned.set, initargs=(abandoned,))
    try:
        with _torch_threads(1):
            return list(pool.map(work, pieces))
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def between_polls(count: int, operations: float, poll: Callable[[], None]) -> Iterator[slice]:
    """Slices of `count` rows that take `operations` in all. One large product would not hear of a deadline."""
    size = max(1, int(count * BETWEEN_POLLS / max(operations, 1.0)))
    for first in range(0, max(count, 1), size):
        poll()
        yield slice(first, first + size)
