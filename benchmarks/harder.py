"""Beside the peers where they are strong: single problems, a family with a saturated control, and many states."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.comparison import duration, fastest_reaching, peer_gap, solving
from benchmarks.peers.collocation import Collocation
from benchmarks.peers.radau import Mesh
from benchmarks.runs import row, run, table, whole_seconds
from benchmarks.scoring import Yardstick, cores, guarded, in_turns
from fourier_ocp import Problem, solve
from tests.judge import judge
from tests.published_problems import PUBLISHED, the_member

INTERVALS, DEGREE, TOL = (5, 10, 20, 40, 80), 4, 1e-4
# The seconds that a peer gets on one mesh.
PATIENCE = 10


def _without_a_guess(problem: Problem, solver: str) -> str:
    """The time on the coarsest mesh whose claimed cost is within `TOL` of the optimum, or else how near any came."""
    (member,), gaps = the_member(problem), []
    for count in INTERVALS:
        peer = Collocation(problem, Mesh(count, DEGREE), solver, tolerance=1e-8, barrier=None).built()
        found = guarded(partial(peer.solve, np.array([member["x0"]])), PATIENCE)
        cost, seconds = (np.nan, 0) if found is None else (float(found.costs[0]), found.seconds)
        if abs(gap := (cost - member["cost"]) / abs(member["cost"])) <= TOL:
            return f"{seconds:.2g} ({count})"
        gaps += [gap] * bool(np.isfinite(gap))
    return f"off by {min(gaps, key=abs):+.0e}" if gaps else "fails"


def published(out: Path, quick: bool) -> Iterator[str]:
    columns = ("problem", "source", "optimum", "status", "segments", "estimated gap", "true gap", "seconds")
    yield from table("Published problems, without a guess, one core", *columns, "IPOPT", "Fatrop")
    for make in PUBLISHED[: 4 if quick else None]:
        with cores(1):
            solution, problem = solve(make()), make()
            theirs = [_without_a_guess(problem, solver) for solver in ("ipopt", "fatrop")]
        metrics, gap = solution.metrics, judge(problem, solution, the_member(problem)).gap
        figures = metrics["segments"], f"{metrics['gap']:.0e}", f"{gap:.0e}", f"{whole_seconds(solution):.2f}"
        yield row(f"`{make.__name__}`", problem.source, problem.optimum, solution.status, *figures, *theirs)


def families(out: Path, quick: bool) -> Iterator[str]:
    columns = ("problem", "Fatrop's mesh", "its gap", "one solve")
    yield from table("Harder families, one core", *columns, "solves in the time of our run")
    for name, fine, meshes in (
        ("van_der_pol_bounded", Mesh(200, 3), [[Mesh(n, k) for n in (20, 30, 40, 50, 60, 100)] for k in (2, 3)]),
        ("quadrotor", Mesh(24, 6), [[Mesh(n, k) for k in range(2, 3 + 24 // n)] for n in (1, 2, 3, 4, 6)]),
    ):
        with cores(1):
            solution = run([f"problem={name}"])
            problem, seconds = solution.known_problem(), whole_seconds(solution)
            reference = Collocation(problem, fine, "ipopt", tolerance=1e-10, barrier=None)
            scale = Yardstick(problem, lambda members, reference=reference: reference.solve(members).costs)
            ladders = [[Collocation(problem, mesh, "fatrop") for mesh in ladder] for ladder in meshes]
            if problem.bounds:
                # With a bound that is active, a wider first barrier may take fewer steps.
                ladders += [[replace(peer, barrier=1e-4) for peer in ladder] for ladder in ladders]
            peer, members = fastest_reaching(scale, solution.metrics["tol"], ladders), scale.sample(300, 1)
            (theirs,) = in_turns(3 if quick else 7, solving(peer, members))
        theirs /= len(members)
        figures = (
            peer.name.split(", ")[1],
            f"{peer_gap(scale, peer):.1e}",
            duration(theirs),
            f"{round(seconds / theirs, -2):,.0f}",
        )
        yield row(f"`{name}`", *figures)
