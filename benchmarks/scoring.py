"""One yardstick for every method on the game: simulate its control, and compare with the Euler-Lagrange optimum."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

from fourier_ocp import Solution
from fourier_ocp.analysis.exact import game_optimum
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.model import Model

ROOT = Path(__file__).parents[1]
TEST_MEMBERS = 64
# A multiple of every mesh's intervals, so that no step straddles a jump in a peer's control.
STEPS = 600


class Yardstick:
    def __init__(self, game: CirculantGame) -> None:
        self.game, self.family = game, Model(game).family
        self.members = self.family.sample(TEST_MEMBERS, torch.Generator().manual_seed(2024)).numpy()
        t = np.linspace(0, game.T, 61)
        self.optimal = np.array([game_optimum(game, x0, t).cost for x0 in self.members])

    def gap_of_costs(self, costs: np.ndarray) -> float:
        return float(np.abs(costs - self.optimal).max() / self.optimal.mean())

    def gap(self, control: Callable[[np.ndarray], np.ndarray]) -> float:
        """`control` maps fractions of the horizon [times] to each test member's control [members, times]."""
        game, h = self.game, self.game.T / STEPS
        fractions = (np.arange(STEPS)[:, None] + [1e-9, 0.5, 1 - 1e-9]) / STEPS
        controls = torch.from_numpy(control(fractions.ravel()).T.reshape(STEPS, 3, -1, 1))
        y = torch.from_numpy(np.column_stack([self.members, np.zeros(len(self.members))]))

        def rate(y: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
            point = y[:, 0] * 0, y[:, :-1], u, y[:, :0]
            return torch.cat([game.dynamics(*point), game.running_cost(*point)[:, None]], 1)

        for start, middle, end in controls:
            first = rate(y, start)
            second = rate(y + h / 2 * first, middle)
            third = rate(y + h / 2 * second, middle)
            y = y + h / 6 * (first + 2 * (second + third) + rate(y + h * third, end))
        return self.gap_of_costs(y[:, -1].numpy())

    def gap_of(self, solution: Solution) -> float:
        return self.gap(lambda fractions: solution.control(fractions * self.game.T, self.members)[..., 0])


def median_seconds(action: Callable[[], object], repeats: int) -> float:
    def once() -> float:
        started = time.perf_counter()
        action()
        return time.perf_counter() - started

    return statistics.median(once() for _ in range(repeats))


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
