"""Fitting and querying, against the peers."""

import statistics
import subprocess
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.peers.collocation import Collocation
from benchmarks.peers.policy import policy_costs, train_policy
from benchmarks.peers.radau import Mesh
from benchmarks.runs import median_fit, row, run, table
from benchmarks.scoring import Yardstick, cores, median_seconds
from fourier_ocp import Solution
from fourier_ocp.bases.members import matched_members
from fourier_ocp.export.sources import c_source
from fourier_ocp.problems.game import CirculantGame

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
    return Yardstick(CirculantGame(STRATEGIES[name]))


def peer_gap(scale: Yardstick, peer: Collocation) -> float:
    return scale.gap(peer.control_function(peer.solve(scale.members)[0]))


def matched_peer(scale: Yardstick, solver: str, gap: float) -> Collocation:
    """For each number of intervals the lowest degree that reaches `gap`, and of those the fastest."""
    reaching = []
    for intervals in (1, 2, 3, 4, 5, 6):
        for degree in range(2, 2 + 18 // intervals):
            peer = Collocation(scale.game, Mesh(intervals, degree), solver)
            if peer_gap(scale, peer) <= gap:
                reaching.append(peer)
                break
    return min(reaching, key=lambda peer: min(peer.solve(scale.members)[1] for _ in range(3)))


def interpolated(scale: Yardstick, peer: Collocation, solution: Solution, repeats: int) -> tuple[float, float]:
    """The peer on our members, interpolated in our basis, which is the best at hand: its seconds and its gap."""
    basis = solution.surfaces.basis
    members = matched_members(basis)
    solves = [peer.solve(members.numpy()) for _ in range(repeats)]

    def fit() -> torch.Tensor:
        return torch.linalg.solve(basis(members), torch.from_numpy(solves[0][0]))

    controls = (basis(torch.from_numpy(scale.members)) @ fit()).numpy()
    seconds = statistics.median(seconds for _, seconds in solves) + median_seconds(fit, repeats)
    return seconds, scale.gap(peer.control_function(controls))


def peers(out: Path, quick: bool) -> Iterator[str]:
    repeats, figure = 3 if quick else 7, Figure((10, 4), layout="constrained")
    for name, axes in zip(STRATEGIES, figure.subplots(1, 2, sharex=True, sharey=True), strict=True):
        scale, curves = yardstick(name), dict[str, Curve]()
        with cores(1):
            solution, ours = median_fit([f"problem={name}"], repeats)
            gap, count = scale.gap_of(solution), solution.metrics["members"]
            yield from table(f"`{name}`, {count} members, one core", "method", "seconds", "worst gap", "time over ours")
            yield row("fourier_ocp", f"{ours:.3f}", f"{gap:.1e}", 1)
            members = scale.family.sample(count, torch.Generator().manual_seed(1)).numpy()
            for solver in ("ipopt", "fatrop"):
                peer = matched_peer(scale, solver, gap)
                seconds = statistics.median(peer.solve(members)[1] for _ in range(repeats))
                curves[f"(a) {solver}"] = [(seconds, peer_gap(scale, peer))]
                curves[f"(b) {solver}, interpolated"] = [interpolated(scale, peer, solution, repeats)]
                for label in list(curves)[-2:]:
                    yield _peer_row(label.replace(solver, peer.name), curves[label][0], ours)
            if name == "rps":
                curves["(c) neural policy"] = _policy_curve(scale, 10 if quick else 120)
                curves["(d) method=paper"] = [_paper_point(scale, ell) for ell in ((2, 4) if quick else (4, 8, 16))]
                yield from (_peer_row(label, curves[label][-1], ours) for label in list(curves)[-2:])
            curves["fourier_ocp"] = [(ours, gap)]
            for N in range(1, solution.metrics["N"][0]):
                coarse, seconds = median_fit([f"problem={name}", f"basis.N={N}", f"basis.M={solution.metrics['M']}"], 3)
                curves["fourier_ocp"].insert(-1, (seconds, scale.gap_of(coarse)))
        with cores(2):
            both = median_fit([f"problem={name}"], repeats)[1]
        yield row("fourier_ocp on two cores", f"{both:.3f}", f"{gap:.1e}", f"{both / ours:.2f}")
        for label, curve in curves.items():
            colour = "black" if label == "fourier_ocp" else None
            axes.loglog(*np.array(curve).T, "s-" if label.startswith("(b)") else "o-", color=colour, label=label)
        axes.set(title=name, xlabel="seconds, one core", ylabel="worst cost gap")
        axes.legend(fontsize="small")
    figure.savefig(out / "gap-against-time.png", dpi=100)


def _peer_row(label: str, point: tuple[float, float], ours: float) -> str:
    return row(label, f"{point[0]:.3g}", f"{point[1]:.1e}", f"{point[0] / ours:.3g}")


def _policy_curve(scale: Yardstick, seconds: float) -> Curve:
    members = torch.from_numpy(scale.members)
    return [
        (spent, scale.gap_of_costs(policy_costs(scale.game, policy, members, 200).detach().numpy()))
        for spent, policy in train_policy(scale.game, seconds)
    ]


def _paper_point(scale: Yardstick, ell: int) -> tuple[float, float]:
    solution = run(["problem=rps", "method=paper", "basis.M=5", "basis.N=3", "data.grid=12", f"al.ell={ell}"])
    return solution.metrics["fit_seconds"], scale.gap_of(solution)


def queries(out: Path, quick: bool) -> Iterator[str]:
    scale, repeats = yardstick("rps"), 5 if quick else 21
    starts, t = scale.family.sample(10_000, torch.Generator().manual_seed(3)).numpy(), np.linspace(0, 6, 101)
    yield from table("Queries on `rps`, one core", "query", "time", "time over ours")
    with cores(1):
        solution = run(["problem=rps"])
        ours = median_seconds(lambda: solution.control(t, starts), repeats)
        yield row("10,000 initial states at 101 times", f"{1e3 * ours:.2f} ms", 1)
        for solver in ("ipopt", "fatrop"):
            peer = matched_peer(scale, solver, scale.gap_of(solution))
            pieces = np.split(starts, 10)[: 1 if quick else 10]
            seconds = sum(peer.solve(piece)[1] for piece in pieces) * 10 / len(pieces)
            yield row(f"the same by (a) {peer.name}", f"{seconds:.1f} s", f"{seconds / ours:,.0f}")
        for label, action in {
            "one member at one time, in Python": lambda: solution.control(1.0, starts[0]),
            "`refine` of one member, `check=False`": lambda: solution.refine(starts[0], check=False),
            "`refine` of 100 members, `check=False`": lambda: solution.refine(starts[:100], check=False),
            "`refine` of one member, with its check": lambda: solution.refine(starts[0]),
        }.items():
            yield row(label, f"{1e3 * median_seconds(action, repeats):.3g} ms", "")
        (out / "rps.c").write_text(c_source(solution, "rps"))
        (out / "timer.c").write_text(C_TIMER)
        subprocess.run(["gcc", "-std=c99", "-O2", "timer.c", "-o", "timer", "-lm"], cwd=out, check=True)
        whole, prepared = map(float, subprocess.check_output([out / "timer"]).split())
    yield row("one member at one time, in C (`gcc -O2`)", f"{1e6 * whole:.2f} µs", "")
    yield row("one more time of a prepared member, in C", f"{1e6 * prepared:.2f} µs", "")
