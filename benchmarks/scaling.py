"""The time of the whole process, and how time and memory grow."""

import json
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.runs import median_fit, row, run, table
from benchmarks.scoring import cores, median_seconds, process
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


def growth(out: Path, quick: bool) -> Iterator[str]:
    family, repeats = Model(CirculantGame()).family, 1 if quick else 3
    for count in (1_000, 10_000, 100_000):
        np.savetxt(out / f"{count}.csv", family.sample(count, torch.Generator().manual_seed(0), True), delimiter=",")
    orders = ["basis.M=7", "basis.N=6"]
    sweeps = [
        *([*orders, f"data.points={out / f'{count}.csv'}"] for count in (1_000, 10_000)),
        *([f"basis.M={M}", "basis.N=6"] for M in (7, 14, 28)),
        *(["basis.M=7", f"basis.N={N}"] for N in (12, 24)),
        *([f"problem.strategies={n}", "basis.M=4", "basis.N=2"] for n in (3, 5, 7, 9)),
    ]
    yield from table("Growth on the game, one core", "settings", "members", "fit seconds", "estimated gap")
    with cores(1):
        for overrides in sweeps:
            solution, seconds = median_fit(overrides, repeats)
            label = " ".join(overrides).replace(f"{out}/", "")
            yield row(f"`{label}`", solution.metrics["members"], f"{seconds:.2f}", f"{solution.metrics['gap']:.1e}")

    yield from table("Memory of whole runs, two cores", "settings", "fit seconds", "estimated gap", "peak GB")
    for index, overrides in enumerate(
        (
            ["problem=rps5"],
            ["problem=rps7"],
            ["problem=rps_long"],
            ["problem.strategies=9", "problem.floor=0.08", "tol=1e-3", "search.aim=1e-3"],
            [*orders, f"data.points={out / '10000.csv'}", "data.batch_size=256"],
        )
    ):
        _, peak = process("train.py", *overrides, f"hydra.run.dir={out / f'memory_{index}'}")
        metrics = json.loads((out / f"memory_{index}" / "metrics.json").read_text())
        label = " ".join(overrides).replace(f"{out}/", "")
        yield row(f"`{label}`", f"{metrics['fit_seconds']:.2f}", f"{metrics['gap']:.1e}", f"{peak:.2f}")

    yield from table("`evaluate.py points=...` at 11 times, with its imports", "rows", "seconds", "peak GB")
    for count in (1_000, 10_000, 100_000):
        files = f"points={out / f'{count}.csv'}", f"out={out / 'answers.csv'}"
        seconds, peak = process("evaluate.py", f"run={out / 'memory_4'}", *files)
        (out / "answers.csv").unlink()
        yield row(f"{count:,}", f"{seconds:.1f}", f"{peak:.2f}")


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
