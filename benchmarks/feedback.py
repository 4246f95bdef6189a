"""Feedback laws for the two vehicles, beside a linear regulator and a network, and the time that one call takes."""

import subprocess
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.peers import vehicles
from benchmarks.peers.policy import policy_costs, train_policy
from benchmarks.runs import row, run, table
from benchmarks.scoring import cores, median_seconds, process
from fourier_ocp import ExtrapolationWarning, Solution, load
from fourier_ocp.export.sources import c_source

# Each vehicle's equations, and the Runge-Kutta steps that the network is trained on.
VEHICLES = {"quadrotor": (vehicles.quadrotor, 20), "satellite": (vehicles.satellite, 30)}
STEPS = 1000
C_TIMER = """
#include <stdio.h>
#include <time.h>
#include "law.c"
int main(void) {
    double x[LAW_STATES] = {0}, u[LAW_CONTROLS];
    const int calls = 20000;
    const clock_t started = clock();
    for (int i = 0; i < calls; ++i) {
        if (law_feedback(HORIZON * i / calls, x, 0, u) < 0) return 1;
        for (int j = 0; j < LAW_STATES; ++j) x[j] = 0.1 + 1e-3 * u[j % LAW_CONTROLS];
    }
    return printf("%g", (double)(clock() - started) / CLOCKS_PER_SEC / calls) < 0;
}
"""


def _latency(name: str, solution: Solution, out: Path) -> str:
    in_python = median_seconds(partial(solution.feedback, 0.1, np.full(len(solution.states), 0.1)), 201)
    (out / "law.c").write_text(c_source(solution, "law"))
    (out / "law_timer.c").write_text(C_TIMER.replace("HORIZON", repr(float(solution.law.knots[-1]))))
    subprocess.run(["gcc", "-std=c99", "-O2", "law_timer.c", "-o", "law_timer", "-lm"], cwd=out, check=True)
    in_c, law = float(subprocess.check_output([out / "law_timer"])), solution.law
    size = f"{8e-6 * law.surface.coefficients.numel():.1f} MB"
    return row(name, len(law.monomials), law.segments, size, f"{1e6 * in_python:.0f} µs", f"{1e6 * in_c:.1f} µs")


def laws(out: Path, quick: bool) -> Iterator[str]:
    count, latencies = 16 if quick else 128, []
    columns = (f"{kind}, {where}" for where in ("inside", "boundary") for kind in ("median gap", "worst gap"))
    yield from table("Feedback laws, one core", "plant", "method", "seconds", *columns)
    for name, (equations, steps) in VEHICLES.items():
        with cores(1):
            started = time.perf_counter()
            solution = run([f"problem={name}", "threads=1"])
            seconds, problem, family = time.perf_counter() - started, solution.known_problem(), solution.family
            peer = vehicles.Vehicle(equations, len(problem.states), len(problem.controls), problem.horizon)
            *_, (trained, network) = train_policy(problem, seconds, steps, regulator := peer.regulator())
            latencies.append(_latency(name, solution, out))
        generator = torch.Generator().manual_seed(2024)
        starts = torch.cat([family.sample(count, generator), family.sample_boundary(count, generator)])
        optimal = peer.optimal_costs(starts.numpy())
        for method, spent, policy in (
            (f"fourier_ocp, {solution.status}", seconds, solution.feedback),
            ("LQR", 0, regulator),
            ("LQR and a network", trained, network),
        ):
            with torch.no_grad(), warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
                costs = policy_costs(problem, policy, starts, STEPS).nan_to_num(np.inf, np.inf).numpy()
            gaps = (np.abs(costs - optimal) / optimal[:count].mean()).reshape(2, -1)
            yield row(name, method, f"{spent:.0f}", *(f"{of(part):.1e}" for part in gaps for of in (np.median, np.max)))
    yield from table("One call of a law", "plant", "functions", "segments", "size", "Python", "C (`gcc -O2`)")
    yield from latencies


def twenty_states(out: Path, quick: bool) -> Iterator[str]:
    yield from table("A law for twenty states, one core", "status", "functions", "members", "gap", "seconds", "peak GB")
    problem, folder = ("problem=custom", "problem.source=benchmarks/plants.py:Pendulums"), out / "pendulums"
    with cores(1):
        seconds, peak = process(
            "train.py", *problem, "feedback=true", "tol=1e-3", "threads=1", f"hydra.run.dir={folder}"
        )
    metrics = load(folder).metrics
    sizes = (metrics[key] for key in ("status", "law_functions", "members"))
    yield row(*sizes, f"{metrics['gap']:.1e}", f"{seconds:.0f}", f"{peak:.2f}")
