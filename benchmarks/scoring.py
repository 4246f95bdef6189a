"""One yardstick for every method: simulate its control, and compare with the optimum. And how time is taken."""

import multiprocessing.connection
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch

from fourier_ocp import Problem, Solution
from fourier_ocp.problems.model import Model

Result = TypeVar("Result")

ROOT = Path(__file__).parents[1]
TEST_MEMBERS = 64
# A multiple of every mesh's intervals, so that no step straddles a jump in a peer's control.
STEPS = 600


class Yardstick:
    """Unseen members of a problem with a fixed horizon. `optimum` gives their optimal costs."""

    def __init__(self, problem: Problem, optimum: Callable[[np.ndarray], np.ndarray]) -> None:
        self.problem, self.model = problem, Model(problem)
        self.members = self.sample(TEST_MEMBERS, 2024)
        self.optimal = optimum(self.members)

    def sample(self, count: int, seed: int) -> np.ndarray:
        return self.model.family.sample(count, torch.Generator().manual_seed(seed)).numpy()

    def gap_of_costs(self, costs: np.ndarray) -> float:
        return float(np.abs(costs - self.optimal).max() / self.optimal.mean())

    def gap(self, control: Callable[[np.ndarray], np.ndarray]) -> float:
        """`control` maps fractions of the horizon [times] to the test members' controls [members, times, controls]."""
        model, h = self.model, self.model.horizon / STEPS
        fractions = (np.arange(STEPS)[:, None] + [1e-9, 0.5, 1 - 1e-9]) / STEPS
        controls = torch.from_numpy(control(fractions.ravel())).transpose(0, 1).unflatten(0, (STEPS, 3))
        y = torch.from_numpy(np.column_stack([self.members, np.zeros(len(self.members))]))

        def rate(y: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
            return model.rates(y[:, 0] * 0, y[:, :-1], u, y[:, :0])

        for start, middle, end in controls:
            first = rate(y, start)
            second = rate(y + h / 2 * first, middle)
            third = rate(y + h / 2 * second, middle)
            y = y + h / 6 * (first + 2 * (second + third) + rate(y + h * third, end))
        return self.gap_of_costs((y[:, -1] + model.terminal_cost(y[:, 0] * 0, y[:, :-1], y[:, :0])).numpy())

    def gap_of(self, solution: Solution) -> float:
        return self.gap(lambda fractions: solution.control(fractions * self.model.horizon, self.members))


def timed(action: Callable[[], object], calls: int = 1) -> Callable[[], float]:
    """What gives the seconds of one of `calls` in a row."""

    def seconds() -> float:
        started = time.perf_counter()
        for _ in range(calls):
            action()
        return (time.perf_counter() - started) / calls

    return seconds


def in_turns(repeats: int, *timers: Callable[[], float]) -> list[float]:
    """The median of each. Taking turns spreads any drift of the machine evenly."""
    rounds = [[timer() for timer in timers] for _ in range(repeats)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def median_seconds(action: Callable[[], object], repeats: int) -> float:
    return in_turns(repeats, timed(action))[0]


@contextmanager
def cores(count: int) -> Iterator[None]:
    """Confine this process, and those that it starts, to `count` cores."""
    allowed, threads = os.sched_getaffinity(0), torch.get_num_threads()
    os.sched_setaffinity(0, sorted(allowed)[:count])
    torch.set_num_threads(count)
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
        torch.set_num_threads(threads)


def guarded(action: Callable[[], Result], patience: float) -> Result | None:
    """In a silent process of its own, since Fatrop may crash or never return. Then there is no result."""

    def attempt() -> None:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        theirs.send(action())

    ours, theirs = multiprocessing.Pipe()
    (job := multiprocessing.get_context("fork").Process(target=attempt)).start()
    multiprocessing.connection.wait([ours, job.sentinel], patience)
    result = ours.recv() if ours.poll() else None
    job.kill()
    job.join()
    return result


def process(*arguments: str) -> tuple[float, float]:
    """Run Python with `arguments`: the seconds that it took, and its peak memory in GB."""
    started = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *arguments], cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    # A child starts with its parent's peak, so the kernel's own total would overstate a small one.
    peak = 0.0
    while child.poll() is None:
        lines = Path(f"/proc/{child.pid}/status").read_text().splitlines()
        peak = max([peak, *(int(line.split()[1]) * 1024 / 1e9 for line in lines if line.startswith("VmHWM"))])
        time.sleep(0.02)
    return time.perf_counter() - started, peak
