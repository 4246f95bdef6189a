"""Fitting and querying the games, against the peers."""

import itertools
import subprocess
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.peers.collocation import Collocation
from benchmarks.peers.policy import policy_costs, train_policy
from benchmarks.peers.radau import Mesh
from benchmarks.runs import median_fit, row, run, table
from benchmarks.scoring import Yardstick, cores, in_turns, timed
from fourier_ocp import Solution
from fourier_ocp.bases.members import matched_members
from fourier_ocp.export.sources import c_source
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.report.exact import game_optimum

STRATEGIES = {"rps": 3, "rps5": 5}
Curve = list[tuple[float, float]]  # seconds, gap

C_TIMER = """
#include <stdio.h>
#include <time.h>
#include "rps.c"
int main(void) {
    double x0[3], u, sum = 0;
    rps_member member;
    for (int mode = 0; mode < 2; ++mode) {
        const clock_t start = clock();
        for (int i = 0; i < 200000; ++i) {
            x0[0] = 0.2 + 1e-6 * i, x0[1] = 0.3, x0[2] = 0.7 - x0[0];
            if (!mode || !i) rps_prepare(x0, NULL, &member);
            rps_control_at(&member, 3e-5 * i, &u);
            sum += u;
        }
        printf("%g ", (double)(clock() - start) / CLOCKS_PER_SEC / 200000);
    }
    return sum != sum;
}
"""


@cache
def yardstick(name: str) -> Yardstick:
    game = CirculantGame(STRATEGIES[name])
    t = np.linspace(0, game.T, 61)
    return Yardstick(game, lambda members: np.array([game_optimum(game, x0, t).cost for x0 in members]))


@cache
def solved(name: str) -> Solution:
    return run([f"problem={name}"])


def peer_gap(scale: Yardstick, peer: Collocation) -> float:
    return scale.gap(peer.control_function(peer.solve(scale.members).controls))


def fastest_reaching(scale: Yardstick, gap: float, ladders: Iterable[Iterable[Collocation]]) -> Collocation:
    """Of each ladder the first that reaches `gap`. The three fastest are compiled, and the fastest of those taken."""

    def by_speed(peers: list[Collocation]) -> list[Collocation]:
        seconds = in_turns(9, *(solving(peer, scale.members) for peer in peers))
        return [peers[place] for place in np.argsort(seconds)]

    reaching = [next((peer for peer in ladder if peer_gap(scale, peer) <= gap), None) for ladder in ladders]
    return by_speed([peer.in_c() for peer in by_speed(list(filter(None, reaching)))[:3]])[0]


@cache
def matched_peer(name: str, solver: str) -> Collocation:
    """It reaches our gap on a game, whose bound is never active."""
    scale = yardstick(name)
    meshes = [[Mesh(count, degree) for degree in range(2, 2 + 18 // count)] for count in range(1, 7)]
    ladders = [[Collocation(scale.problem, mesh, solver, bounded=False) for mesh in ladder] for ladder in meshes]
    return fastest_reaching(scale, scale.gap_of(solved(name)), ladders)


def solving(peer: Collocation, members: np.ndarray) -> Callable[[], float]:
    return lambda: peer.solve(members).seconds


def fitting(name: str) -> Callable[[], float]:
    return lambda: run([f"problem={name}"]).metrics["fit_seconds"]


def duration(seconds: float) -> str:
    factor, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * factor:.3g} {unit}"


def fatrop(out: Path, quick: bool) -> Iterator[str]:
    repeats = 3 if quick else 15

    def compared(work: str, ours: float, peer: Collocation, solves: int, theirs: float) -> str:
        ratio = theirs / ours
        return row(
            work,
            duration(ours),
            f"{solves:,}",
            peer.name.split(", ")[1],
            duration(theirs),
            f"{ratio:,.0f}" if ratio > 10 else f"{ratio:.2g}",
        )

    yield from table(
        "Against compiled Fatrop, one core", "work", "ours", "solves", "mesh", "Fatrop", "our speed over Fatrop's"
    )
    with cores(1):
        for name in STRATEGIES:
            peer, count = matched_peer(name, "fatrop"), solved(name).metrics["members"]
            ours, theirs = in_turns(repeats, fitting(name), solving(peer, yardstick(name).sample(count, 1)))
            yield compared(f"`fit_seconds` of `{name}`", ours, peer, count, theirs)
        solution, peer = solved("rps"), matched_peer("rps", "fatrop")
        starts, t = yardstick("rps").sample(10_000, 3), np.linspace(0, 6, 101)
        ours, theirs = in_turns(repeats // 3, timed(lambda: solution.control(t, starts), 20), solving(peer, starts))
        yield compared("10,000 starts at 101 times", ours, peer, len(starts), theirs)
        # Each query is for another member.
        members = itertools.cycle(starts)
        one = timed(lambda: solution.control(1.0, next(members)), 1000)
        many = timed(lambda: solution.refine(starts[:1000], check=False))
        alone = timed(lambda: solution.refine(next(members), check=False), 200)
        query, refined, latency, theirs = in_turns(repeats, one, many, alone, solving(peer, starts[:1000]))
        yield compared("one query from Python", query, peer, 1, theirs / 1000)
        yield compared("`refine(check=False)` of 1,000 members", refined, peer, 1000, theirs)
        yield compared("`refine(check=False)` of one member", latency, peer, 1, theirs / 1000)


def interpolated(scale: Yardstick, peer: Collocation, solution: Solution) -> tuple[Callable[[], float], float]:
    """The peer on our members, interpolated in our basis, which is the best at hand: its timer and its gap."""
    basis = solution.surfaces.basis
    members = matched_members(basis)
    controls = torch.from_numpy(peer.solve(members.numpy()).controls[..., 0])

    def fit() -> torch.Tensor:
        return torch.linalg.solve(basis(members), controls)

    gap = scale.gap(peer.control_function((basis(torch.from_numpy(scale.members)) @ fit()).numpy()[..., None]))
    return lambda: peer.solve(members.numpy()).seconds + timed(fit)(), gap


def peers(out: Path, quick: bool) -> Iterator[str]:
    figure = Figure((10, 4), layout="constrained")
    for name, axes in zip(STRATEGIES, figure.subplots(1, 2, sharex=True, sharey=True), strict=True):
        scale, solution = yardstick(name), solved(name)
        yield from table(f"Other ways to a surface for `{name}`, one core", "method", "gap over ours", "time over ours")
        with cores(1):
            rivals = [matched_peer(name, solver) for solver in ("ipopt", "fatrop")]
            timers, gaps = zip(*(interpolated(scale, peer, solution) for peer in rivals), strict=True)
            ours, *theirs = in_turns(3 if quick else 7, fitting(name), *timers)
            curves = {"fourier_ocp": [(ours, scale.gap_of(solution))]}
            curves |= {f"{peer.name}, interpolated": [point] for peer, *point in zip(rivals, theirs, gaps, strict=True)}
            if name == "rps":
                curves["neural policy"] = _policy_curve(scale, 10 if quick else 120)
                curves["method=paper"] = [_paper_point(scale, ell) for ell in ((2, 4) if quick else (4, 8, 16))]
            (_, gap), *ends = (curve[-1] for curve in curves.values())
            for label, (seconds, their_gap) in zip(list(curves)[1:], ends, strict=True):
                yield row(label, f"{their_gap / gap:,.1f}", f"{seconds / ours:,.1f}")
            for N in range(1, solution.metrics["N"][0]):
                coarse, seconds = median_fit([f"problem={name}", f"basis.N={N}", f"basis.M={solution.metrics['M']}"], 3)
                curves["fourier_ocp"].insert(-1, (seconds, scale.gap_of(coarse)))
        for label, curve in curves.items():
            axes.loglog(*np.array(curve).T, "o-", color="black" if label == "fourier_ocp" else None, label=label)
        axes.set(title=name, xlabel="seconds, one core", ylabel="worst cost gap")
        axes.legend(fontsize="small")
    figure.savefig(out / "gap-against-time.png", dpi=100)


def _policy_curve(scale: Yardstick, seconds: float) -> Curve:
    members = torch.from_numpy(scale.members)
    return [
        (spent, scale.gap_of_costs(policy_costs(scale.problem, policy, members, 200).detach().numpy()))
        for spent, policy in train_policy(scale.problem, seconds)
    ]


def _paper_point(scale: Yardstick, ell: int) -> tuple[float, float]:
    solution = run(["problem=rps", "method=paper", "basis.M=5", "basis.N=3", "data.grid=12", f"al.ell={ell}"])
    return solution.metrics["fit_seconds"], scale.gap_of(solution)


def queries(out: Path, quick: bool) -> Iterator[str]:
    solution, start, t = solved("rps"), yardstick("rps").members[0], np.linspace(0, 6, 101)
    starts, own_times = yardstick("rps").sample(10_000, 3), np.random.default_rng(0).uniform(0, 6, (10_000, 1010))
    yield from table("Other queries on `rps`, on one core", "query", "time")
    with cores(1):
        for label, timer in {
            "101 times, from Python": timed(lambda: solution.control(t, start), 100),
            "one time, from tensors": timed(lambda: solution.control(1.0, torch.from_numpy(start)), 10),
            "10,000 members, each at its own 1,010 times": timed(lambda: solution.control(own_times, starts)),
            "`refine` with its check": timed(lambda: solution.refine(start)),
        }.items():
            yield row(label, duration(*in_turns(5 if quick else 21, timer)))
        (out / "rps.c").write_text(c_source(solution, "rps"))
        (out / "timer.c").write_text(C_TIMER)
        subprocess.run(["gcc", "-std=c99", "-O2", "timer.c", "-o", "timer", "-lm"], cwd=out, check=True)
        whole, prepared = map(float, subprocess.check_output([out / "timer"]).split())
    yield row("one time, in C (`gcc -O2`)", duration(whole))
    yield row("one more time of a prepared member, in C", duration(prepared))
