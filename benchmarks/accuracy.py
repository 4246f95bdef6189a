"""The long versions of the tests: every problem against its independent answer, and many kills."""

import random
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.runs import row, run, table, whole_seconds
from fourier_ocp import ConvergenceWarning, Solution, load, solve
from fourier_ocp.report.evaluation import Evaluation
from fourier_ocp.solution.solution import subject_of
from tests.commands import kill_after_checkpoint, train
from tests.field_problems import FIELD_PROBLEMS
from tests.hard_problems import CartPole, CartPoleFamily
from tests.judge import BARS, judge, references
from tests.switching_problems import SWITCHING_PROBLEMS


def _described(solution: Solution) -> list[object]:
    metrics = solution.metrics
    return [
        solution.status,
        metrics["segments"],
        metrics["M"],
        metrics["N"] or "",
        metrics["patches"],
        f"{metrics['gap']:.1e}",
    ]


def bars(out: Path, quick: bool) -> Iterator[str]:
    columns = ("problem", "status", "segments", "M", "N", "patches", "estimated gap")
    yield from table("Default configs", *columns, "true gap", "bar", "true miss")
    for name, (bar, _) in BARS.items():
        solution = run([f"problem={name}"])
        gap, miss = judge(solution.known_problem(), solution, references(name))
        yield row(f"`{name}`", *_described(solution), f"{gap:.1e}", f"{bar:.0e}", f"{miss:.0e}")
    yield from table("Other fields, by `solve(problem)`", *columns, "true gap", "true miss")
    for name, make in FIELD_PROBLEMS.items():
        solution = solve(make())
        gap, miss = judge(make(), solution, references(name))
        yield row(name, *_described(solution), f"{gap:.1e}", f"{miss:.0e}")
    yield from table("Hard cases", *columns, "mean cost")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for name, attempt in {
            "cart-pole": lambda: solve(CartPole()),
            "cart-pole, `starts=8`": lambda: solve(CartPole(), starts=8),
            "cart-pole family, `tol=1e-3`": lambda: solve(CartPoleFamily(), tol=1e-3),
            "`rps`, floor 0.02, `tol=1e-3`": lambda: run(["problem.floor=0.02", "tol=1e-3", "search.aim=1e-3"]),
        }.items():
            solution = attempt()
            yield row(name, *_described(solution), f"{solution.metrics['cost']:.6g}")


def families(out: Path, quick: bool) -> Iterator[str]:
    columns = ("problem", "tol", "status", "patches", "branches", "switches", "seconds", "estimated error")
    yield from table("Families with switches and jumps, one core", *columns, "true gap", "true miss")
    for name, (make, tol) in SWITCHING_PROBLEMS.items():
        solution = solve(make(), tol=tol, threads=1)
        metrics, (gap, miss) = solution.metrics, judge(make(), solution, references(name))
        parts = metrics["patches"], metrics["branches"], max(len(s.mesh.junctions) for s in solution.atlas.branches)
        seconds, error = whole_seconds(solution), max(metrics["gap"], metrics["miss"])
        figures = f"{seconds:.1f}", f"{error:.0e}", f"{gap:.0e}", f"{miss:.0e}"
        yield row(name, f"{tol:.0e}", solution.status, *parts, *figures)


def values(out: Path, quick: bool) -> Iterator[str]:
    columns = ("control, RMS", "control, worst", "state, RMS", "state, worst")
    yield from table("The error of the controls and states", "problem", *columns)
    for name in ("rps", "van_der_pol", "bryson_denham", "orbit_raising", "van_der_pol_bounded", "quadrotor")[
        : 2 if quick else None
    ]:
        found = Evaluation.of(subject_of(run([f"problem={name}"])), 64).measures
        keys = (f"{kind}_{key}_error" for kind in ("control", "state") for key in ("rms", "worst"))
        yield row(f"`{name}`", *(f"{found[key]:.0e}" for key in keys))


def honesty(out: Path, quick: bool) -> Iterator[str]:
    """Every problem at orders and on meshes that are too small, against the references."""
    columns = ("problem", "runs", "converged", "of those, above tol", "estimated ÷ true gap")
    yield from table("Orders and meshes that are too small", *columns)
    for name in BARS:
        members, converged, wrong, ratios = references(name), 0, 0, []
        highest = 1 if len(members) == 1 else 2 if name in ("rps5", "rps7") else 3
        grids = [(1, 2), (3, 1)] if quick else [(1, 1), (1, 2), (1, 4), (1, 6), (2, 1), (3, 2), (5, 1), (9, 1)]
        orders = [(*grid, N) for grid in grids for N in sorted({1, highest})]
        for segments, M, N in orders:
            solution = run(
                [
                    f"problem={name}",
                    f"basis.segments={segments}",
                    f"basis.M={M}",
                    *[f"basis.N={N}"] * (len(members) > 1),
                ]
            )
            gap = judge(solution.known_problem(), solution, members).gap
            converged += solution.status == "converged"
            wrong += solution.status == "converged" and gap > solution.metrics["tol"]
            if 1e-8 < gap < np.inf and solution.metrics["gap"] is not None:
                ratios.append(solution.metrics["gap"] / gap)
        yield row(
            f"`{name}`", len(orders), converged, wrong, f"{min(ratios):.2g} to {max(ratios):.2g}" if ratios else ""
        )


def kills(out: Path, quick: bool) -> Iterator[str]:
    """Separate runs, each killed once at a random moment and resumed."""
    overrides, chance = ["problem=rps", "search.M=3", "search.N=2"], random.Random(0)
    started = time.perf_counter()
    train(*overrides, f"hydra.run.dir={out / 'unbroken'}").check_returncode()
    unbroken, differences = load(out / "unbroken"), []
    working = min(unbroken.metrics["fit_seconds"], time.perf_counter() - started)
    for index in range(3 if quick else 20):
        folder = out / f"killed_{index}"
        kill_after_checkpoint([*overrides, f"hydra.run.dir={folder}"], folder, chance.uniform(0, 0.9 * working))
        unfinished = not (folder / "solution.npz").exists()
        train(f"resume={folder}").check_returncode()
        pairs = zip(load(folder).surfaces.coefficients.values(), unbroken.surfaces.coefficients.values(), strict=True)
        differences.append((max(float((a - b).abs().max()) for a, b in pairs if a.numel()), unfinished))
    yield from table("SIGKILL and resume", "kills", "before the run finished", "largest difference in any coefficient")
    yield row(len(differences), sum(early for _, early in differences), f"{max(differences)[0]:.1e}")
