"""A transcription, curves and iterates, as the records of c/engine.h."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.lagrangian import barrier as barriers
from fourier_ocp.lagrangian import hold, transcription, update
from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.transcription import Transcription
from fourier_ocp.optim import least_squares, newton
from fourier_ocp.optim.native.program import Program
from fourier_ocp.optim.native.records import Record, fields_of


@lru_cache(maxsize=64)
def period_record(period: float) -> Record:
    rate = math.pi / (2 * period)
    return Record("Period", rate=rate, stretch=1 / math.sin(rate) if rate else 1.0)


@lru_cache(maxsize=64)
def clip_record(saturation: Saturation) -> Record:
    return Record("Clip", controls=len(saturation.low), **vars(saturation))


@lru_cache(maxsize=256)
def mesh_values(mesh: Mesh) -> dict[str, Any]:
    shares, offsets = torch.tensor([mesh.shares, mesh.offsets], dtype=torch.float64)
    return {
        "segments": len(mesh),
        "junctions": len(mesh.junctions),
        "period": period_record(mesh.period),
        "shares": shares,
        "offsets": offsets,
        "junction_knot": torch.tensor(mesh.junctions, dtype=torch.int32),
    }


def curves_record(curves: Curves) -> Record:
    segments, arrays = len(curves.mesh), {name: part.contiguous() for name, part in curves.tensors().items()}
    return Record(
        "Curves",
        **mesh_values(curves.mesh),
        **arrays,
        count=len(curves),
        columns=curves.members.shape[1],
        states=curves.state.shape[1],
        controls=curves.drive.shape[1],
        ends=curves.terminal_multipliers.shape[1],
        state_terms=curves.state.shape[2] // segments,
        drive_terms=curves.drive.shape[2] // segments,
        costate_terms=curves.costate.shape[2] // segments,
        moving=int(curves.shifts is not None),
        clip=clip_record(curves.saturation),
    )


def _tuning() -> Record:
    known = {
        **vars(least_squares),
        **vars(transcription),
        **vars(hold),
        **vars(barriers),
        **vars(update),
        **vars(newton),
    }
    return Record("Tuning", **{field.name: known[field.name.upper()] for field in fields_of("Tuning")})


def _unknowns(own: Transcription) -> np.ndarray:
    """[variables, widest]: the unknowns that each variable follows from, and then zeros."""
    n, m, K, border = own.states, own.controls, own.radau.count, np.arange(own.shared) + own.interior + own.states
    states = np.arange(n)[:, None] + np.r_[own.unknowns - n, np.arange(K - 1) * n, own.interior]
    controls = np.arange(m)[:, None] + own.coefficients.start + m * np.arange(own.rule.size)
    rows = [*states, *controls, *border[: own.choices.stop, None], *states[: own.starts, :1], border, border]
    table = np.zeros((len(rows), max(K + 1, own.rule.size, own.shared)), int)
    for row, unknowns in zip(table, rows, strict=True):
        row[: len(unknowns)] = unknowns
    return table


def _times(own: Transcription) -> np.ndarray:
    """[segments, points + 1, border + 1]."""
    shares = np.hstack([own.time_shares.numpy(), own.length_shares.numpy()])
    table = np.zeros((*shares.shape, own.shared + 1))
    table[..., own.choices.stop : -1] = np.hstack([own.time_moves.numpy(), own.length_moves.numpy()])
    table[..., -1] = np.hstack([own.time_offsets.numpy(), own.length_offsets.numpy()])
    if own.model.free:
        table[..., 0] = shares
    else:
        table[..., -1] += shares * own.model.horizon
    return table


def _bounds(barrier: Barrier, sizes: Mapping[str, int]) -> Record:
    own, matrix, family = barrier.transcription, barrier.matrix.numpy(), barrier.transcription.model.family
    rows, unknowns = matrix.nonzero()
    # A state is counted from its start, and a choice from its guess.
    columns = np.r_[: own.states, [-1] * (own.controls + own.model.free), family.free_columns, [-1] * own.junctions]
    signs = barrier.origin.numpy() * (columns >= 0)[:, None]
    held = barrier.hold
    return Record(
        "Bounds",
        **sizes,
        count=len(matrix),
        entries=len(rows),
        first_entry=np.searchsorted(rows, range(len(matrix) + 1)),
        entry_unknown=unknowns,
        entry=matrix[rows, unknowns],
        limit=barrier.limits,
        origin_column=columns @ np.abs(signs),
        origin=signs.sum(0),
        relaxation=barrier.relaxed,
        size_at=barrier.places,
        pulled=np.zeros((own.segments, len(barrier))) if held is None else held.pulled,
        tilt=np.zeros(own.unknowns) if held is None else held.slopes,
    )


def _conversion(barrier: Barrier, sizes: Mapping[str, int], jump: Record) -> Record:
    own, model, mesh = barrier.transcription, barrier.transcription.model, barrier.transcription.mesh
    radau, family, to_series = own.radau, model.family, own.radau.to_series(mesh.period)
    return Record(
        "Conversion",
        **sizes,
        free=int(model.free),
        choices=len(family.free),
        junctions=own.junctions,
        arcs=len(barrier.arcs),
        bernstein=int(own.rule.bernstein),
        samples=len(own.rule.bounded),
        horizon=model.horizon,
        last_pin=mesh.last_pin,
        phases=model.phases,
        stretch=model.chain.stretch if model.chain and model.chain.free else 0,
        jump=jump,
        first_segment=own.firsts,
        free_length=[span.free for span in model.chain.spans] if model.chain else [False],
        end_row=own.end_places,
        choice_column=family.free_columns,
        guess=[family.low[column] for column in family.free_columns],
        junction_knots=[(mesh.shares[knot], mesh.offsets[knot]) for knot in mesh.junctions],
        moves=own.moves,
        arc_lengths=torch.cat([barrier.arcs, barrier.rest[:, None]], 1),
        low=barrier.low,
        high=barrier.high,
        bounded=own.rule.bounded,
        projection=own.rule.projection,
        to_multipliers=radau.to_multipliers,
        to_state=to_series,
        to_costate=to_series @ radau.to_costates,
        to_drive=own.rule.mixing,
    )


class Layout:
    """All that the C needs to know of a transcription and its barrier."""

    def __init__(self, barrier: Barrier, program: Program) -> None:
        own, model = barrier.transcription, barrier.transcription.model
        K, P, equalities = own.radau.count, own.rule.size, model.equality_count
        self.mesh, self.saturation = own.mesh, Saturation.plain(model.control_limits)
        self.sizes = {
            "states": own.states,
            "controls": own.controls,
            "columns": len(model.family.names),
            "nodes": K,
            "terms": P,
            "segments": own.segments,
            "border": own.shared,
            "size": own.unknowns,
            "rows": own.rows,
            "ends": model.terminal_count,
            "inequalities": len(barrier) - len(barrier.matrix),
            "limits": len(barrier),
            "state_terms": len(own.radau.to_series(own.mesh.period)),
            "drive_terms": len(own.rule.mixing),
        }
        self.operations = own.segments * own.unknowns**3  # of a member's solve, roughly
        self.conversion, unknowns = _conversion(barrier, self.sizes, program.jump), _unknowns(own)
        self.equations = Record(
            "Equations",
            **self.sizes | {"ends": model.end_slots},
            **program.equations(timed=bool(model.free or own.junctions)),
            equalities=equalities,
            paths=model.path_count,
            end_inequalities=model.end_inequality_slots,
            starts=own.starts,
            marks=len(own.marks),
            first_end=own.lasts[0],
            mark=own.marks.mT,
            variables=len(unknowns),
            widest=unknowns.shape[1],
            point_weight=own.point_weight,
            bounds=_bounds(barrier, self.sizes),
            tuning=_tuning(),
            unknown=unknowns,
            control_values=own.rule.values,
            times=_times(own),
            integrals=-own.radau.integration,
            weights=own.radau.weights,
            collocation=own.collocation.view(P, equalities, K, equalities).diagonal(dim1=1, dim2=3).permute(2, 0, 1),
            row_weights=own.row_weights,
        )

    def empty_curves(self, count: int, **given: Any) -> Record:
        sizes = self.sizes | mesh_values(self.mesh) | {"costate_terms": self.sizes["state_terms"]}
        moving, clip = int(bool(self.mesh.junctions)), clip_record(self.saturation)
        return Record("Curves", **sizes, **given, count=count, moving=moving, clip=clip)

    def curves(self, record: Record | Mapping[str, Any]) -> Curves:
        names = "members", "state", "drive", "costate", "terminal_multipliers", "horizon", "cost"
        shifts = record["shifts"] if self.mesh.junctions else None
        return Curves(
            **{name: record[name] for name in names}, mesh=self.mesh, saturation=self.saturation, shifts=shifts
        )
