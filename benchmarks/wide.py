"""Polished queries beside Fatrop and IPOPT, and the solve as a layer beside mpc.pytorch."""

import contextlib
import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.comparison import duration, solving
from benchmarks.limited import AnyDayOfPrices, Lander, Swing, ThreeLinkArm
from benchmarks.peers.collocation import Collocation
from benchmarks.peers.radau import Mesh
from benchmarks.runs import row, table, whole_seconds
from benchmarks.scoring import cores, guarded, in_turns, timed
from fourier_ocp import Solution, solve
from fourier_ocp.problems.model import Model
from fourier_ocp.verify.samples import unseen_members
from tests.wide_problems import WIDE, Buoy, Forecast

# The steps are a multiple of every peer's intervals, and of the hours.
TOL, JUDGED, STEPS = 1e-3, 16, 1440
# A miss is a share of a quantity's range here, which is stricter than the check's own scale.
MISS = 5 * TOL
# The seconds that a peer gets for those members. A quick one needs a fifth.
PATIENCE = 2


class Judge:
    """Unseen members, of which half lie on or near the boundary, with IPOPT's optima on a fine mesh."""

    def __init__(self, solution: Solution) -> None:
        make, self.solution = type(solution.problem), solution
        self.plain, self.model = make(plain=True) if issubclass(make, Forecast) else make(), Model(make())
        self.members = unseen_members(self.model.family, JUDGED, 2027).numpy()
        fine = self.peer(Mesh(96, 3), "ipopt", 1e-8, None)
        peers = [replace(fine, typical=partial(_round_the_buoy, side)) for side in (1, -1)] if make is Buoy else [fine]
        self.optimal = np.fmin.reduce(
            [[peer.solve(member[None]).costs[0] for member in self.members] for peer in peers], 0
        )

    def typical(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The peers get our answer at the family's centre as their first guess, and for their scales."""
        solution = self.solution
        member = np.split(solution.family.centre()[0].numpy(), [len(solution.states)])
        horizon = float(solution.horizon(*member))
        return solution.state(horizon * fractions, *member), solution.control(horizon * fractions, *member), horizon

    def peer(self, mesh: Mesh, solver: str, tolerance: float, barrier: float | None, held: bool = False) -> Collocation:
        return Collocation(self.plain, mesh, solver, tolerance, barrier, held=held, typical=self.typical)

    def errors(self, control: Callable[[np.ndarray], np.ndarray], horizons: np.ndarray) -> tuple[float, float]:
        """The worst gap and miss, by Runge-Kutta. `control` maps fractions of time to [members, times, controls]."""
        model, fractions = self.model, (np.arange(STEPS)[:, None] + [1e-7, 0.5, 1 - 1e-7]) / STEPS
        u, horizon = torch.from_numpy(control(fractions.ravel())).unflatten(1, (STEPS, 3)), torch.from_numpy(horizons)
        x0, p = model.split(torch.from_numpy(self.members))
        t = horizon[:, None, None] * torch.from_numpy(fractions)
        h = horizon[:, None] / STEPS
        path = [torch.cat([x0, 0 * h], 1)]
        for step in range(STEPS):
            slopes = [0 * path[0]]
            for place, share in ((0, 0), (1, 0.5), (1, 0.5), (2, 1)):
                x = (path[-1] + share * h * slopes[-1])[:, :-1]
                slopes.append(model.rates(t[:, step, place], x, u[:, step, place], p))
            path.append(path[-1] + h / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]))
        x, along = torch.stack(path[1:], 1)[..., :-1], p[:, None].expand(-1, STEPS, -1)
        cost = path[-1][:, -1] + model.terminal_cost(horizon, x[:, -1], p)

        def constraints(x: Tensor) -> tuple[Tensor, Tensor]:
            at = t[..., 2]
            return model.inequalities(at, x, u[:, :, 2], along, horizon[:, None].expand_as(at)), model.end_constraints(
                horizon, x0, x[:, -1], p
            )

        ranges, found = torch.diag(x.amax((0, 1)) - x.amin((0, 1))), constraints(x)
        changes = [
            sum((moved[k] - found[k]).abs() * 1e6 for moved in map(constraints, x + 1e-6 * ranges[:, None, None]))
            for k in (0, 1)
        ]
        breaches = found[0].clamp(min=0), model.end_misses(found[1]).abs()
        miss = torch.cat(
            [(part / (size + 1e-300)).flatten() for part, size in zip(breaches, changes, strict=True)]
        ).max()
        return float(np.abs(cost.numpy() - self.optimal).max() / np.abs(self.optimal).mean()), float(miss)

    def of_solution(self) -> tuple[float, float]:
        solution = self.solution
        x0, p = np.split(self.members, [len(solution.states)], 1)
        horizons = solution.horizon(x0, p)
        return self.errors(lambda fractions: solution.control(horizons[:, None] * fractions, x0, p), horizons)

    def passes(self, peer: Collocation) -> bool:
        found = guarded(partial(peer.built().solve, self.members), PATIENCE)
        if found is None or not np.abs(found.costs - self.optimal).max() < 10 * TOL * np.abs(self.optimal).mean():
            return False
        gap, miss = self.errors(peer.control_function(found.controls), found.horizons)
        return gap <= TOL and miss <= MISS


def _round_the_buoy(side: int, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """IPOPT finds the optimum on the side of its guess."""
    x = np.column_stack([5 * fractions - 2.5, 1.3 * side * np.sin(np.pi * fractions)])
    return x, np.column_stack([1.25 + 0 * fractions, 0.8 * side * np.cos(np.pi * fractions)]), Buoy.horizon


def accuracy(out: Path, quick: bool) -> Iterator[str]:
    columns = "problem", "axes", "status", "polished", "patches", "segments", "seconds", "estimated error"
    yield from table("Families with limits over many axes, one core", *columns, "true gap", "true miss")
    for make in WIDE[: 2 if quick else None]:
        with cores(1):
            solution = solve(make(), tol=TOL, progress=False)
        metrics, found = solution.metrics, Judge(solution).of_solution()
        sizes = (
            f"{metrics['polished_share']:.0%}",
            metrics["patches"],
            metrics["segments"],
            f"{whole_seconds(solution):.0f}",
        )
        errors = (f"{error:.0e}" for error in (max(metrics["gap"], metrics["miss"]), *found))
        yield row(f"`{make.__name__}`", len(solution.family.axes), solution.status, *sizes, *errors)


def _fastest_fatrop(judge: Judge, members: np.ndarray) -> Collocation:
    """For each degree the coarsest mesh that passes. The quickest two then get other barriers and tolerances."""

    def seconds(peer: Collocation) -> float:
        found = guarded(partial(peer.built().solve, members[:60]), PATIENCE)
        return np.inf if found is None else found.seconds

    counts, peers = (24, 48) if isinstance(judge.plain, Forecast) else (4, 6, 8, 12, 16, 20, 24, 32), []
    for degree, held in ((1, True), (2, True), (3, True), (2, False), (3, False), (4, False)):
        ladder = (judge.peer(Mesh(count, degree), "fatrop", 1e-6, None, held) for count in counts)
        peers += itertools.islice(filter(judge.passes, ladder), 1)
    settings = itertools.product(sorted(peers, key=seconds)[:2], (1e-6, 1e-4), (1e-7, 1e-4, 1e-2, None))
    tuned = [replace(peer, tolerance=tolerance, barrier=barrier) for peer, tolerance, barrier in settings]
    return next(filter(judge.passes, sorted(tuned, key=seconds))).in_c().built()


def polished_queries(out: Path, quick: bool) -> Iterator[str]:
    columns = "problem", "our run", "our segments", "one query", "each of 1,000", "Fatrop's mesh", "one solve"
    yield from table("Polished queries, one core", *columns, "our speed over Fatrop's: one", "1,000")
    for make in (Lander, ThreeLinkArm, AnyDayOfPrices):
        with cores(1):
            judge = Judge(solution := solve(make(), tol=TOL, progress=False))
            gap, miss = judge.of_solution()
            assert solution.status == "converged" and gap <= TOL and miss <= MISS
            members = solution.family.sample(1000, torch.Generator().manual_seed(1)).numpy()
            x0, p = np.split(members, [len(solution.states)], 1)
            peer, t = _fastest_fatrop(judge, members), np.linspace(0, 0.5 * solution.horizon(x0, p).min(), 101)

            def singly(
                x0: np.ndarray = x0, p: np.ndarray = p, t: np.ndarray = t, solution: Solution = solution
            ) -> None:
                for pair in zip(x0[:100], p, strict=False):
                    solution.control(t, *pair)

            # The last query's members are kept, so each has them in another order.
            orders = itertools.cycle([(x0, p), (x0[::-1].copy(), p[::-1].copy())])
            together = timed(lambda orders=orders, t=t, solution=solution: solution.control(t, *next(orders)))
            seconds = in_turns(1 if quick else 5, timed(singly), together, solving(peer, members))
        one, each, theirs = np.divide(seconds, [100, 1000, 1000])
        ours = f"{whole_seconds(solution):.0f} s", solution.metrics["segments"], duration(one), duration(each)
        ratios = f"{theirs / one:.2g}", f"{theirs / each:.2g}"
        yield row(f"`{make.__name__}`", *ours, peer.name.split(", ")[1], duration(theirs), *ratios)


Layer = Callable[[Tensor], Tensor]  # from the starts to the controls at 20 even times


def _mpc_pytorch(problem: Swing, steps: int = 20) -> Layer:
    """Box-constrained iLQR on steps of Runge-Kutta, with derivatives by autograd."""
    from mpc import mpc, util

    # Its own uses a mask of bytes, which torch no longer takes.
    util.bdiag = torch.diag_embed
    h = problem.horizon / steps

    class Step(torch.nn.Module):
        def forward(self, x: Tensor, u: Tensor) -> Tensor:
            return x + h * problem.dynamics(x, x + h / 2 * problem.dynamics(x, x, u, u), u, u)

    def layer(x0: Tensor) -> Tensor:
        weights = h * torch.diag(problem.weights).expand(steps + 1, len(x0), 3, 3)
        options = {"lqr_iter": 30, "eps": 1e-6, "verbose": -1, "exit_unconverged": False, "detach_unconverged": False}
        solver = mpc.MPC(2, 1, steps + 1, -1.5, 1.5, grad_method=mpc.GradMethods.AUTO_DIFF, n_batch=len(x0), **options)
        return solver(x0, mpc.QuadCost(weights, 0 * weights[..., 0]), Step())[1][:-1].transpose(0, 1)

    return layer


def gradients(out: Path, quick: bool) -> Iterator[str]:
    columns = "layer", "members", "forward", "backward", "gradient's error against differences"
    yield from table("A solve as a layer, one core", *columns)
    problem, t = Swing(), torch.linspace(0.05, 1.95, 20, dtype=torch.float64)
    solution = solve(problem, tol=1e-2, progress=False)
    layers: dict[str, Layer] = {
        "`refine`": lambda x0: solution.refine(x0, problem=problem, tol=1e-3, check=False).control(t)
    }
    with contextlib.suppress(ImportError):
        layers["mpc.pytorch"] = _mpc_pytorch(problem)
    for (name, layer), count in itertools.product(layers.items(), (1, 64)):
        x0 = solution.family.sample(count, torch.Generator().manual_seed(5))

        def loss(layer: Layer = layer, x0: Tensor = x0) -> Tensor:
            return layer(x0).square().mean()

        with cores(1), warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            losses = [loss()]
            forward, backward = in_turns(
                3 if quick else 7,
                timed(lambda losses=losses: losses.append(loss())),
                timed(lambda losses=losses: losses.pop().backward()),
            )
            (gradient,), differences = torch.autograd.grad(losses[0], problem.weights), []
            for step in 1e-5 * torch.eye(3, dtype=torch.float64):
                sides = []
                for sign in (1, -1):
                    problem.weights.data += sign * step
                    sides.append(float(loss()))
                    problem.weights.data -= sign * step
                differences.append((sides[0] - sides[1]) / 2e-5)
        error = (gradient - gradient.new_tensor(differences)).norm() / gradient.norm()
        yield row(name, count, duration(forward), duration(backward), f"{error:.0e}")
