"""The time of the whole process, and how time and memory grow."""

import statistics
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.plants import waypoints
from benchmarks.runs import median_fit, row, run, table, whole_seconds
from benchmarks.scoring import ROOT, cores, in_turns, median_seconds, process
from fourier_ocp import solve
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.model import Model


def startup(out: Path, quick: bool) -> Iterator[str]:
    commands = {
        '-c "import lightning"': ["-c", "import lightning"],
        "train.py problem=rps": ["train.py", "problem=rps", f"hydra.run.dir={out / 'startup'}", "overwrite=true"],
        '-c "import torch"': ["-c", "import torch"],
        "train.py --help": ["train.py", "--help"],
        "train.py basis.M=0": ["train.py", "basis.M=0"],
    }
    # Taking turns spreads any drift of the machine evenly.
    rounds = [[process(*arguments) for arguments in commands.values()] for _ in range(1 if quick else 5)]
    yield from table("Whole processes, two cores", "python ...", "seconds", "peak GB")
    for label, results in zip(commands, zip(*rounds, strict=True), strict=True):
        yield row(
            f"`{label}`", f"{statistics.median(s for s, _ in results):.2f}", f"{max(gb for _, gb in results):.2f}"
        )


def segments(out: Path, quick: bool) -> Iterator[str]:
    yield from table("Growth with the segments, one core", "settings", "segments", "fit seconds", "Newton steps")
    with cores(1):
        for overrides in (["problem=rps", "basis.N=4"], ["problem=bryson_denham"]):
            for count in (20, 200) if quick else (20, 200, 2000):
                solution, seconds = median_fit([*overrides, "basis.M=1", f"basis.segments={count}"], 1 if quick else 3)
                yield row(f"`{' '.join(overrides)}`", count, f"{seconds:.2f}", solution.metrics["inner_iterations"])


def _points(out: Path, count: int) -> Path:
    members = Model(CirculantGame()).family.sample(count, torch.Generator().manual_seed(0), True)
    np.savetxt(out / f"{count}.csv", members, delimiter=",")
    return out / f"{count}.csv"


def members(out: Path, quick: bool) -> Iterator[str]:
    counts = (1_000, 10_000, 100_000)[: 2 if quick else 3]
    settings = [["basis.M=7", "basis.N=6", f"data.points={_points(out, count)}"] for count in counts]
    yield from table("Growth with the members, one core", "members", "fit seconds", "over the row before", "peak GB")
    with cores(1):
        timers = [lambda chosen=chosen: run(chosen).metrics["fit_seconds"] for chosen in settings]
        seconds = in_turns(3, *timers)
        for index, (count, chosen) in enumerate(zip(counts, settings, strict=True)):
            _, peak = process("train.py", *chosen, f"hydra.run.dir={out / f'members_{count}'}")
            ratio = f"{seconds[index] / seconds[index - 1]:.1f}" if index else ""
            yield row(f"{count:,}", f"{seconds[index]:.2f}", ratio, f"{peak:.2f}")

    yield from table("`evaluate.py points=...` at 11 times, with its imports", "rows", "seconds", "peak GB")
    for count in counts:
        files = f"points={out / f'{count}.csv'}", f"out={out / 'answers.csv'}"
        spent, peak = process("evaluate.py", f"run={out / 'members_1000'}", *files)
        (out / "answers.csv").unlink()
        yield row(f"{count:,}", f"{spent:.1f}", f"{peak:.2f}")


def two_cores(out: Path, quick: bool) -> Iterator[str]:
    def whole_run(overrides: list[str], count: int) -> float:
        solution = run([*overrides, f"threads={count}"])
        assert solution.status == "converged"
        return whole_seconds(solution)

    runs = {
        "40 states, 5 axes": ["problem=custom", f"problem.source={ROOT}/benchmarks/plants.py:WideChain"],
        "20 states, 3 axes": ["problem=custom", f"problem.source={ROOT}/benchmarks/plants.py:TiltedPendulums"],
        "15 strategies, 3,060 members": ["problem.strategies=15", "basis.M=6", "basis.N=2", "tol=1e-3"],
        "the quadrotor's law": ["problem=quadrotor"],
        "`rps_long`": ["problem=rps_long"],
    }
    yield from table("The second core, for the fit and the check", "run", "seconds on two", "speed-up")
    for label, overrides in list(runs.items())[: 1 if quick else None]:
        one, two = in_turns(1 if quick else 3, *(partial(whole_run, overrides, count) for count in (1, 2)))
        yield row(label, f"{two:.1f}", f"{one / two:.2f}")


def engines(out: Path, quick: bool) -> Iterator[str]:
    def whole_run(name: str, engine: str) -> float:
        return whole_seconds(run([f"problem={name}", f"engine={engine}"]))

    yield from table("The two engines, for the fit and the check, one core", "problem", "native", "torch", "speed-up")
    with cores(1):
        for name in ("rps", "orbit_raising", "rps_long", "van_der_pol_bounded")[: 2 if quick else None]:
            native, plain = in_turns(1 if quick else 3, *(partial(whole_run, name, e) for e in ("native", "torch")))
            yield row(f"`{name}`", f"{native:.2f}", f"{plain:.2f}", f"{plain / native:.1f}")


def growth(out: Path, quick: bool) -> Iterator[str]:
    repeats = 1 if quick else 3
    sweeps = [
        *([f"basis.M={M}", "basis.N=6"] for M in (7, 14, 28)),
        *(["basis.M=7", f"basis.N={N}"] for N in (12, 24)),
        *([f"problem.strategies={n}", "basis.M=4", "basis.N=2"] for n in (3, 5, 7, 9)),
    ]
    yield from table("Growth on the game, one core", "settings", "members", "fit seconds")
    with cores(1):
        for overrides in sweeps:
            solution, seconds = median_fit(overrides, repeats)
            label = " ".join(overrides)
            yield row(f"`{label}`", solution.metrics["members"], f"{seconds:.2f}")

    yield from table("Memory of whole runs, two cores", "settings", "peak GB")
    for index, overrides in enumerate(
        (
            ["problem=rps5"],
            ["problem=rps7"],
            ["problem=rps_long"],
            ["problem.strategies=9", "problem.floor=0.08", "tol=1e-3", "search.aim=1e-3"],
            ["problem=custom", "problem.source=benchmarks/plants.py:Chain"],
        )
    ):
        _, peak = process("train.py", *overrides, f"hydra.run.dir={out / f'memory_{index}'}")
        yield row(f"`{' '.join(overrides)}`", f"{peak:.2f}")


def patches(out: Path, quick: bool) -> Iterator[str]:
    """The same problem on its many patches, and on one of their highest order."""
    many = run(["problem=van_der_pol_bounded", "tol=1e-5"])
    one = run(["problem=van_der_pol_bounded", f"basis.N={max(many.metrics['N'])}", "search.stages=1"])
    t, counts = np.linspace(0, 5, 101), (100, 1000, 10_000)
    yield from table("Queries at 101 times, one core", "patches", *(f"{count:,} members" for count in counts))
    for solution in (one, many):
        samples = [solution.family.sample(count, torch.Generator().manual_seed(0)).numpy() for count in counts]
        with cores(1):
            seconds = [median_seconds(partial(solution.control, t, x0), 5 if quick else 21) for x0 in samples]
        yield row(solution.metrics["patches"], *(f"{1e3 * each:.1f} ms" for each in seconds))


def phases(out: Path, quick: bool) -> Iterator[str]:
    yield from table("Growth with the phases", "waypoints", "status", "segments", "seconds", "over two waypoints")
    problems = {count: waypoints(count) for count in (2, 5, 10, 20, 40)}
    times: dict[int, list[float]] = {count: [] for count in problems}
    solutions = {}
    for _ in range(1 if quick else 5):
        for count, problem in problems.items():
            started = time.perf_counter()
            solutions[count] = solve(problem, tol=1e-3, threads=1, progress=False)
            times[count].append(time.perf_counter() - started)
    for count, solution in solutions.items():
        seconds, least = (statistics.median(times[key]) for key in (count, 2))
        yield row(count, solution.status, solution.metrics["segments"], f"{seconds:.2f}", f"{seconds / least:.1f}")
