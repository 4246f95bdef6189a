"""Shows how a long run is going: as one line that is redrawn, or as plain lines where the output is a file."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from tqdm import tqdm

# Seconds: before anything is shown, between two drawings of the line, and between two plain lines.
DELAY, REDRAW, PLAIN_PAUSE = 2.0, 0.25, 10.0
# What is known of the error, from the least telling to the check's own figure.
ERRORS = ("violation", "error")


class _Line(tqdm):
    """Without the thread and the process lock that tqdm would leave behind."""

    monitor_interval = 0
    _lock = threading.RLock()


def _live_stream() -> Any:
    """One that can redraw a line, if there is one. A notebook would show the standard error in red."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return sys.stdout
    return sys.stderr if sys.stderr is not None and sys.stderr.isatty() else None


def _to_standard_error(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class Display:
    def __init__(self, wanted: bool | None, tol: float, write: Callable[[str], None] = _to_standard_error) -> None:
        """`wanted` is the setting `progress`. `write` takes the plain lines."""
        self.wanted, self.tol, self.write = wanted, tol, write
        self.stage = "Starting"
        self._rank, self._error = 0, f"error not known yet, tol {tol:g}"
        self._line: _Line | None = None

    def error(self, kind: str, size: float) -> None:
        """One of the `ERRORS`. It gives way only to its own kind or a better one."""
        if ERRORS.index(kind) >= self._rank:
            self._rank, self._error = ERRORS.index(kind), f"{kind} {size:.1e}, tol {self.tol:g}"

    def aside(self) -> AbstractContextManager[None]:
        """For other output, which must not run into the line."""
        return nullcontext() if self._line is None else _Line.external_write_mode()

    @contextmanager
    def running(self) -> Iterator[None]:
        """A thread keeps the clock going, since a single check may take many seconds."""
        if self.wanted is False:
            yield
            return
        ended = threading.Event()
        ticker = threading.Thread(target=self._tick, args=(time.perf_counter(), ended), daemon=True)
        ticker.start()
        try:
            yield
        finally:
            ended.set()
            ticker.join()

    def _tick(self, started: float, ended: threading.Event) -> None:
        if not self.wanted and ended.wait(DELAY):
            return
        if (stream := _live_stream()) is not None:
            self._line = _Line(file=stream, bar_format="{desc}", leave=False, dynamic_ncols=stream.isatty())
        show, pause = (self.write, PLAIN_PAUSE) if self._line is None else (self._line.set_description_str, REDRAW)
        try:
            show(self._text(started))
            while not ended.wait(pause):
                show(self._text(started))
        finally:
            if self._line is not None:
                self._line.close()
                self._line = None

    def _text(self, started: float) -> str:
        return f"[{tqdm.format_interval(time.perf_counter() - started)}] {self._error} | {self.stage}"
