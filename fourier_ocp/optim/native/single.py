"""Polishes one member at a time. Making a job takes about as long as that, so each thread keeps its own."""

import math
import threading
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.optim.native import library
from fourier_ocp.optim.native.layouts import Layout
from fourier_ocp.optim.native.records import Record

MOST_READINGS = 16


class Single(threading.local):
    def __init__(self, layout: Layout, job_for: Callable[[Tensor], Record], keep_time: Callable[[], None]) -> None:
        self.layout, self.job_for, self.keep_time = layout, job_for, keep_time
        self.readings: dict[tuple[str, int], Record] = {}
        self.solved = b""

    @cached_property
    def job(self) -> Record:
        return self.job_for(torch.zeros(1, self.layout.sizes["columns"], dtype=torch.float64))

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: part.numpy() for name, part in self.layout.curves(self.job["curves"]).tensors().items()}

    def _solve(self, member: np.ndarray) -> None:
        self.solved, self.arrays["members"][:] = b"", member
        library.run("polish", 1, self.keep_time, self.job.address)
        self.solved = member.tobytes()

    def __call__(self, member: Tensor) -> tuple[Curves, bool]:
        self._solve(member.numpy())
        copies = {name: torch.from_numpy(part.copy()) for name, part in self.arrays.items()}
        return self.layout.curves(copies), bool(self.job["settled"].numpy()[0])

    def answer(self, name: str, elapsed: np.ndarray, member: np.ndarray) -> np.ndarray | None:
        """See `Polisher.quickly`."""
        if member.tobytes() != self.solved:
            self._solve(member)
        arrays = self.arrays
        if not math.isfinite(arrays["cost"][0]) or elapsed.min() < 0 or not elapsed.max() <= arrays["horizon"][0]:
            return None
        if name in ("cost", "horizon"):
            return arrays[name][0]
        if (job := self.readings.get(key := (name, elapsed.size))) is None:
            if len(self.readings) > MOST_READINGS:
                self.readings.clear()
            curves = self.job["curves"]
            sizes = {"components": arrays[name].shape[1], "terms": curves[f"{name}_terms"], "times": elapsed.size}
            own = {"curves": curves, "segments": curves["segments"], "series": curves[name]}
            job = self.readings[key] = Record("ReadJob", **sizes, **own, clipped=int(name == "drive"))
        job["fractions"].numpy()[:] = elapsed / arrays["horizon"][0]
        library.run("read", 1, None, job.address)
        return job["values"].numpy().reshape(*elapsed.shape, job["components"]).copy()
