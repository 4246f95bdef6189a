"""The engine's calls, as jobs for the C."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cache, lru_cache, partial
from itertools import pairwise
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.segment import CPU, Grid, gauss, interpolation, radau
from fourier_ocp.cores import available_cores, spread
from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.transcription import ROUNDING
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.optim import breaches, flight, riccati, rollouts, stepping
from fourier_ocp.optim.adjoint import SUBSTITUTIONS, Adjoint
from fourier_ocp.optim.backend import Engine, Polish, Polisher
from fourier_ocp.optim.flight import Care, Flown
from fourier_ocp.optim.native import library
from fourier_ocp.optim.native.layouts import Layout, curves_record
from fourier_ocp.optim.native.program import Program
from fourier_ocp.optim.native.records import Record
from fourier_ocp.optim.native.single import Single
from fourier_ocp.optim.native.tables import atlas_record, law_record
from fourier_ocp.optim.newton import Budget, Outset
from fourier_ocp.optim.riccati import Samples
from fourier_ocp.optim.stepping import Loop, Plants
from fourier_ocp.problems import planning
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.planning import Clock

Result = TypeVar("Result")

ITERATE = [field.name for field in fields(Iterate)]
# A thread is worth starting for this many operations, and a piece of the members is about as much as the second.
LEAST_WORK, PIECE_WORK = 3e6, 1e9
KEPT_BARRIERS = 8


@cache
def _radau() -> Record:
    rule = radau(flight.NODES, CPU)
    values, vectors = np.linalg.eig(rule.integration.numpy())
    upper = values.imag > 0
    from_modes = np.stack([vectors[:, upper].real, vectors[:, upper].imag], -1).reshape(flight.NODES, -1)
    checks, weights = gauss(flight.NODES + 1)
    return Record(
        "Radau",
        nodes=rule.places[1:],
        integration=rule.integration,
        modes=np.column_stack([values[upper].real, values[upper].imag]),
        to_modes=np.linalg.inv(from_modes),
        from_modes=from_modes,
        to_series=rule.to_series(math.inf),
        checks=checks,
        check_weights=weights,
        values_there=interpolation(rule.places, checks),
        slopes_there=interpolation(rule.places, checks, 1),
        nodes_to_there=interpolation(rule.places[1:], checks),
    )


# Each lane holds a member's Newton matrices. Large members get fewer lanes, to keep a thread's within this.
THREAD_BYTES = 100_000_000


def _lanes(layout: Layout, count: int) -> int:
    matrices = 8 * layout.sizes["segments"] * layout.sizes["size"] ** 2
    return min(count, max(2, 2 ** int(math.log2(max(1, THREAD_BYTES // matrices)))))


def _threads(count: int, operations: float) -> int:
    """That are worth starting for members that take about that many `operations` each."""
    packs = math.ceil(count / max(library.libraries()))
    return max(1, min(available_cores(), packs, int(packs * operations / LEAST_WORK)))


def _in_pieces(work: Callable[[slice], Result], count: int, operations: float) -> list[Result]:
    """Every piece but the last fills its lanes."""
    lanes, threads = max(library.libraries()), _threads(count, operations)
    packs = math.ceil(count / lanes)
    if threads == 1:
        return [work(slice(None))]
    # Members differ in their work, so more pieces than threads even it out.
    pieces = min(packs, threads * max(2, math.ceil(packs * operations / PIECE_WORK / threads)))
    ends = [packs * piece // pieces * lanes for piece in range(pieces + 1)]
    return spread(work, [slice(*pair) for pair in pairwise(ends)])


@lru_cache(maxsize=16)
def _rule(rule: UpdateRule, budget: Budget) -> Record:
    return Record("Rule", **vars(rule), inner=budget.inner, total=budget.total, updates=int(budget.updates))


def _styles(outsets: Sequence[Outset]) -> Tensor:
    return torch.tensor([(one.penalty, one.near, one.clear) for one in outsets], dtype=torch.float64)


class NativeEngine(Engine):
    def __init__(self, model: Model) -> None:
        self.model, self.program = model, Program(model)
        self._layouts = WeakKeyDictionary[Barrier, Layout]()
        self._atlases = WeakKeyDictionary[Atlas, Record]()
        self._barriers: dict[object, Barrier] = {}
        self._blank = {"states": len(model.states), "controls": len(model.controls), "columns": len(model.family.names)}

    def barrier(self, model: Model, grid: Grid, final: float) -> Barrier:
        """The last few are kept, since a layout takes as long as solving dozens of members."""
        key = grid, final * bool(grid.mesh.held), len(model.breaks), model.horizon_limits
        found = self._barriers.pop(key, None)
        found = self._barriers[key] = super().barrier(model, grid, final) if found is None else found
        if len(self._barriers) > KEPT_BARRIERS:
            del self._barriers[next(iter(self._barriers))]
        return found

    def layout(self, barrier: Barrier) -> Layout:
        if (layout := self._layouts.get(barrier)) is None:
            layout = self._layouts[barrier] = Layout(barrier, self.program)
        return layout

    def _run(self, name: str, job: Record, lanes: int) -> Record:
        library.run(name, lanes, self.model.keep_time, job.address)
        return job

    def _curves(self, curves: Curves) -> Record:
        """The C takes the counts of a member's parts from the problem."""
        record = curves_record(curves)
        if (
            any(record[name] != count for name, count in self._blank.items())
            or record["ends"] != self.model.terminal_count
        ):
            raise ValueError("these curves belong to another problem")
        return record

    def _outset(self, outset: Outset) -> Record:
        scales, choices = outset.scales, len(self.model.family.free)
        sizes = {"state_size": scales.state, "control_size": scales.control, "choice_size": scales.choice}
        return Record("Outset", **self._blank, **sizes, **vars(outset), choices=choices, cost_size=float(scales.cost))

    def _law(self, law: Law | None) -> Record | None:
        if law is not None and (law.family != self.model.family or len(law.saturation.low) != len(self.model.controls)):
            raise ValueError("this law belongs to another problem")
        return None if law is None else law_record(law)

    def _atlas(self, atlas: Atlas) -> Record:
        if (table := self._atlases.get(atlas)) is None:
            table = self._atlases[atlas] = atlas_record(atlas)
        return table

    def _iterate(self, layout: Layout, iterate: Iterate) -> Record:
        for name, part in vars(iterate).items():
            if not part.is_contiguous():
                setattr(iterate, name, part.contiguous())
        return Record("Iterate", **layout.sizes, **vars(iterate), count=len(iterate))

    def evaluate(self, name: str, t: Tensor, *others: Tensor) -> Tensor:
        return self.program.evaluate(name, t, *others)

    def hamiltonian(self, t: Tensor, x: Tensor, controls: Tensor, p: Tensor, costate: Tensor) -> Tensor:
        return self.program.hamiltonian(t, x, controls, p, costate)

    def minimise(self, barrier: Barrier, rule: UpdateRule, budget: Budget, iterate: Iterate, rows: Tensor) -> None:
        layout = self.layout(barrier)
        shared = {"equations": layout.equations, "iterate": self._iterate(layout, iterate), "rule": _rule(rule, budget)}
        sizes = {"count": len(rows), "members": len(iterate)}
        job = Record("MinimiseJob", **shared, **sizes, rows=rows, taken=torch.zeros(1, dtype=torch.int64))
        spread(
            partial(self._run, "minimise", job), [_lanes(layout, len(rows))] * _threads(len(rows), layout.operations)
        )

    def _convert(self, name: str, layout: Layout, outset: Record, curves: Record, iterate: Record) -> None:
        parts = {"equations": layout.equations, "conversion": layout.conversion, "outset": outset}
        job = Record("ConvertJob", **parts, curves=curves, iterate=iterate, taken=torch.zeros(1, dtype=torch.int64))
        points = layout.sizes["segments"] * layout.sizes["nodes"]
        threads = _threads(curves["count"], 100 * points * curves["states"])
        # The work is short, and a run that is out of time still needs its answer.
        spread(lambda lanes: library.run(name, lanes, None, job.address), [points] * threads)

    def start(self, barrier: Barrier, curves: Curves, outset: Outset) -> Iterate:
        layout = self.layout(barrier)
        iterate = Record("Iterate", **layout.sizes, count=len(curves))
        self._convert("start", layout, self._outset(outset), self._curves(curves), iterate)
        return Iterate(*(iterate[name] for name in ITERATE))

    def curves(self, barrier: Barrier, iterate: Iterate) -> Curves:
        layout = self.layout(barrier)
        curves = layout.empty_curves(len(iterate))
        self._convert("curves", layout, _NO_OUTSET, curves, self._iterate(layout, iterate))
        return layout.curves(curves)

    def polish_parts(self, barrier: Barrier, polish: Polish, atlas: Atlas, branch: int) -> dict[str, Any]:
        """All of a PolishJob but its atlas and its members."""
        model, layout, surfaces = self.model, self.layout(barrier), atlas.branches[branch]
        own = model.family
        counts = surfaces.coefficients["terminal_multipliers"].shape[1], len(atlas.saturation.low)
        alike = (atlas.family.states, atlas.family.names, atlas.family.free) == (own.states, own.names, own.free)
        if not alike or counts != (model.terminal_count, len(model.controls)):
            raise ValueError("this atlas belongs to another problem")
        if surfaces.mesh != layout.mesh:
            raise ValueError("this atlas has another mesh")
        return {
            "branch": branch,
            "attempts": len(polish.outsets),
            "equations": layout.equations,
            "conversion": layout.conversion,
            "outset": self._outset(polish.outsets[0]),
            "rule": _rule(polish.rule, polish.budget),
            "last": _rule(polish.rule, polish.last),
            "outsets": _styles(polish.outsets),
        }

    def polisher(self, barrier: Barrier, polish: Polish, atlas: Atlas, branch: int) -> Polisher:
        layout, shared = self.layout(barrier), self.polish_parts(barrier, polish, atlas, branch)
        shared["atlas"] = self._atlas(atlas)

        def job_for(members: Tensor) -> Record:
            # The C writes the choices into its members.
            curves = layout.empty_curves(len(members), members=members.clone(memory_format=torch.contiguous_format))
            return Record("PolishJob", **shared, count=len(members), curves=curves)

        single = Single(layout, job_for, self.model.keep_time)

        def solve(members: Tensor) -> tuple[Curves, bool]:
            if members.shape == (1, layout.sizes["columns"]):
                return single(members)

            def piece(part: slice) -> Record:
                return self._run("polish", job := job_for(members[part]), _lanes(layout, job["count"]))

            jobs = _in_pieces(piece, len(members), layout.operations)
            settled = all(job["settled"].all() for job in jobs)
            return Curves.join([layout.curves(job["curves"]) for job in jobs]), settled

        return Polisher(solve, single.answer)

    def step_job(self, barrier: Barrier, loop: Loop, table: Record, plants: Plants) -> Record:
        layout, family, own = self.layout(barrier), table["family"], barrier.transcription
        n, controls, free = family["states"], table["clip"]["controls"], int(table["horizon"]["width"][0] > 0)
        columns = family["columns"] + n + len(Clock) + own.shared - free
        forms = (own.states, layout.sizes["columns"], own.radau.count, own.rule.size, own.model.terminal_count)
        if forms != (n, columns, 2, 1, own.model.terminal_inequality_count) or not (
            0 < controls <= own.controls
            and own.shared >= free
            and own.segments > 1
            and len(plants.plan) == len(plants.x)
        ):
            raise ValueError("these plans belong to another problem")
        known = vars(planning) | vars(stepping)
        tuning = {name.lower(): value for name, value in known.items() if isinstance(value, float)}
        rule = _rule(loop.rule, Budget(stepping.INNER_STEPS, 0, updates=True))
        parts = {"plan": self._iterate(layout, plants.plan), "rule": rule, "outsets": _styles(loop.outsets)}
        parts |= {"atlas": table, "equations": layout.equations, "conversion": layout.conversion}
        parts |= {"outset": self._outset(loop.outsets[0]), "curves": layout.empty_curves(1)}
        sizes = {"count": len(plants.x), "states": n, "parameters": family["columns"] - n, "controls": controls}
        return Record("StepJob", **tuning | vars(loop) | vars(plants) | parts, **sizes, attempts=len(loop.budgets))

    def stepper(self, barrier: Barrier, loop: Loop, atlas: Atlas, plants: Plants) -> Callable[[], object]:
        job = self.step_job(barrier, loop, self._atlas(atlas), plants)
        if job["count"] > 1:
            return partial(self._run, "step", job, _lanes(self.layout(barrier), job["count"]))
        # One plant's step is short, and keeps its memory.
        function, size = library.prepared("step", 1, job.address)
        step = partial(function, job.address, (memory := library.memory_of(size)).data_ptr(), None)
        vars(step)["owns"] = job, memory
        return step

    def adjoint(self, barrier: Barrier, iterate: Iterate, on_unknowns: Tensor, on_multipliers: Tensor) -> Adjoint:
        layout = self.layout(barrier)
        shared = {**layout.sizes, "equations": layout.equations, "substitutions": SUBSTITUTIONS}

        def piece(part: slice) -> Adjoint:
            own = self._iterate(layout, iterate if part == slice(None) else iterate[part])
            given = {"on_unknowns": on_unknowns[part], "on_multipliers": on_multipliers[part]}
            job = Record("AdjointJob", **shared, **given, count=own["count"], iterate=own)
            self._run("adjoint", job, _lanes(layout, own["count"]))
            return Adjoint(*(job[field.name] for field in fields(Adjoint)))

        return Adjoint.join(_in_pieces(piece, len(iterate), layout.operations / 10))

    def simulate(self, scales: Scales, curves: Curves, knots: Tensor, at: Tensor, care: Care, law: Law | None) -> Flown:
        model = self.model
        shared = {
            "plant": self.program.plant,
            "law": self._law(law),
            "radau": _radau(),
            **self._own_sizes(scales),
            **vars(care),
        }
        shared |= {"halvings": flight.HALVINGS, "zooms": breaches.ZOOMS, "largest_growth": flight.GROWTH}
        shared |= {"states": len(model.states), "inequalities": len(model.inequality_names()), "rounding": ROUNDING}
        shared |= {"knot_count": knots.shape[1], "times": at.shape[1], "watches_path": int(model.watches_path)}

        def piece(part: slice) -> Flown:
            own = self._curves(curves[part])
            job = Record("SimulateJob", **shared, count=own["count"], curves=own, knots=knots[part], at=at[part])
            self._run("simulate", job, own["count"])
            return Flown(*(job[{"times": "breach_times"}.get(field.name, field.name)] for field in fields(Flown)))

        each = 8 * len(model.states) ** 3 + 1e4 + (0 if law is None else 150 * len(law.monomials) * len(model.controls))
        return Flown.join(_in_pieces(piece, len(curves), knots.shape[1] * each))

    def _own_sizes(self, scales: Scales) -> dict[str, Any]:
        variables = len(self.model.states) + len(self.model.controls) + len(self.model.family.free)
        return {"variables": variables, "sizes": torch.cat([scales.state, scales.control, scales.choice])}

    def breaches(self, scales: Scales, curves: Curves, samples: int) -> Tensor:
        sizes = {"count": len(curves), "segments": len(curves.mesh), "inequalities": len(self.model.inequality_names())}
        if not sizes["inequalities"]:
            return curves.cost.new_zeros(*sizes.values())
        parts = {"plant": self.program.plant, "curves": self._curves(curves), **self._own_sizes(scales)}
        job = Record("BreachJob", **sizes, **parts, samples=samples, zooms=breaches.ZOOMS)
        return self._run("breaches", job, len(curves))["scaled"]

    def roll_out(self, members: Tensor, u: Tensor, horizon: Tensor, stiff: bool, start: float = 0.0) -> Tensor:
        sizes = {"count": len(members), "times": u.shape[1], "first_corrections": rollouts.FIRST_CORRECTIONS}
        arrays = {"members": members, "horizon": horizon, "u": u}
        job = Record(
            "RollJob", **self._blank, **sizes, **arrays, stiff=int(stiff), start=start, plant=self.program.plant
        )
        return self._run("roll_out", job, len(members))["x"]

    def steer(self, law: Law, members: Tensor, times: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        shared: dict[str, Any] = {
            "plant": self.program.plant,
            "law": self._law(law),
            "sizes": sizes,
            "t": times,
            "times": len(times),
        }
        shared |= {"inset": self.model.inset * self.model.horizon, "damping": rollouts.ROS2}

        def piece(part: slice) -> Record:
            own = members[part]
            return self._run(
                "steer", Record("SteerJob", **self._blank, **shared, count=len(own), members=own), len(own)
            )

        jobs = _in_pieces(piece, len(members), 20 * len(times) * len(law.monomials) * len(self.model.controls))
        return torch.cat([job["x"] for job in jobs]), torch.cat([job["u"] for job in jobs])

    def sweep(self, scales: Scales, curves: Curves, fractions: Tensor, bounded: bool = True) -> Samples:
        model, rule = self.model, radau(riccati.NODES, CPU)
        shared: dict[str, Any] = {
            "inputs": len(model.family.inputs),
            "segments": len(fractions),
            "places": fractions.shape[1],
        }
        shared = shared | self._blank | self.program.sweep | {"column": model.family.inputs, "fractions": fractions}
        shared |= {"points": rule.points, "integration": rule.integration, "flattest": riccati.flattest(model, scales)}
        shared |= {"bounded": int(bounded), "horizon": model.horizon, "inset": model.inset}

        def piece(part: slice) -> Samples:
            own = self._curves(curves[part])
            job = self._run("sweep", Record("SweepJob", **shared, count=own["count"], curves=own), own["count"])
            return Samples(job["inputs_there"], job["drive"], job["gain"], job["curvature"])

        variables = len(model.family.inputs) + len(model.controls)
        return Samples.join(_in_pieces(piece, len(curves), 20 * fractions.numel() * variables**3))


_NO_OUTSET = Record(
    "Outset",
    **dict.fromkeys(("states", "controls", "choices", "cost_size", "penalty", "near", "clear"), 0),
    **dict.fromkeys(("state_size", "control_size", "choice_size"), ()),
)
