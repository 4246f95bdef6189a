"""Newton's method on many members at once. Each has its own shift, line search and stopping point."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch
from torch import Tensor

from fourier_ocp.lagrangian.derivatives import quadratic_model
from fourier_ocp.lagrangian.multipliers import Iterate, next_multipliers
from fourier_ocp.lagrangian.transcription import Transcription, Value
from fourier_ocp.memory import keep_freed_memory

SUFFICIENT_DECREASE = 1e-4
BACKTRACKS = 14
FIRST_SHIFT, SHIFT_GROWTH, SHIFT_TRIALS = 1e-4, 8.0, 24
DAMPING_DECAY, LEAST_DAMPING = 4.0, 1e-6
# A step may change a scaled state by this much, beyond the state's own size, and the horizon by a factor of two.
STATE_REACH, HORIZON_REACH = 3.0, math.log(2)
# Chunks whose Hessians take about this much stay in the processor's cache.
CHUNK_BYTES = 4e6


@contextmanager
def single_threaded() -> Iterator[None]:
    """Small tensors gain nothing from torch's own threads, and lose much when the cores are busy."""
    keep_freed_memory()
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def minimise(
    transcription: Transcription, iterate: Iterate, tolerance: Tensor, max_iter: int, workers: int = 1
) -> None:
    """Minimise the Lagrangian of every running member, in place, until a step expects to gain at most `tolerance`."""
    rows = iterate.running.nonzero()[:, 0]
    if not len(rows):
        return
    chunks = 1
    if rows.device.type == "cpu":
        load = len(rows) * 8 * transcription.unknowns**2 / CHUNK_BYTES
        workers = max(1, min(workers, int(2 * load), len(rows)))
        chunks = min(len(rows), workers * math.ceil(load / workers))

    def work(chunk: Tensor) -> None:
        with torch.no_grad():
            _minimise_rows(transcription, iterate, chunk, tolerance, max_iter)

    if min(workers, chunks) == 1:
        for chunk in rows.tensor_split(chunks):
            work(chunk)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        list(pool.map(work, [rows[start::chunks] for start in range(chunks)]))
    finally:
        pool.shutdown(cancel_futures=True)


def _minimise_rows(
    transcription: Transcription, iterate: Iterate, rows: Tensor, tolerance: Tensor, max_iter: int
) -> None:
    part = iterate[rows]
    estimate, renew = part.multipliers, transcription.stale_anchors(part)
    for iteration in range(max_iter):
        before = part.decrement
        estimate, moved = newton_step(transcription, part, estimate, renew)
        # Moving anchors change the function that is minimised, so they stop once progress slows, or it could cycle.
        renew = renew & (part.decrement < before / 2) if iteration > 1 else renew
        goes_on = moved & (part.decrement > tolerance[rows]) & (iteration + 1 < max_iter)
        remaining = goes_on.nonzero()[:, 0]
        if len(remaining) < len(rows):
            iterate[rows] = part
            if not len(remaining):
                return
            rows, part, estimate, renew = rows[remaining], part[remaining], estimate[remaining], renew[remaining]


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[:, None] @ matrix.mT)[:, 0]


def _solve(factor: Tensor, vector: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]


def newton_step(transcription: Transcription, part: Iterate, estimate: Tensor, renew: Tensor) -> tuple[Tensor, Tensor]:
    """One step, in place. Returns the multipliers that it predicts, and which members moved."""
    value, gradient, hessian, jacobian = quadratic_model(transcription, part, estimate, renew)
    factor, shift = _factorise(hessian, part.shift, value.merit.isfinite())
    step = -_solve(factor, gradient)
    decrement = -(gradient * step).sum(1)

    states = transcription.states * transcription.time.size
    reach = step[:, :states].abs().amax(1) / (STATE_REACH + part.unknowns[:, :states].abs().amax(1))
    if transcription.model.free:
        reach = torch.maximum(reach, step[:, -1].abs() / HORIZON_REACH)
    length = 1 / reach.clamp(min=1)
    step = step * length[:, None]
    predicted = value.residuals + _times(jacobian, step)

    # The constraints bend away from their tangent, and the penalty would reject the step for that alone.
    straight = transcription.value(part, part.unknowns + step)
    bend = (straight.residuals - predicted) * part.penalty[:, None]
    correction = -_solve(factor, _times(jacobian.mT, bend)).nan_to_num(0, 0, 0)
    fraction, reached, unknowns = _line_search(transcription, part, value, step, correction, decrement * length)

    part.unknowns = unknowns
    part.merit, part.cost, part.residuals, part.inequalities = reached
    # A damped step understates what is left to gain.
    part.decrement = decrement * (part.shift / FIRST_SHIFT).clamp(1, 100)
    if not transcription.constrained:
        # Under a stiff penalty a tiny step gains much, yet on a smooth function it leaves only its square to gain.
        plain = (fraction * length == 1) & (shift == 0)
        part.decrement = torch.where(plain, decrement.minimum(10 * step.square().sum(1)), part.decrement)
    part.steps, part.bent_steps = part.steps + 1, part.bent_steps + (shift > part.shift.clamp(min=0))
    # A short step means that the model reached too far, and the next one is damped.
    damping = torch.where(fraction < 0.2, (shift * SHIFT_GROWTH).clamp(min=FIRST_SHIFT), part.shift.clamp(min=0))
    damping = torch.where(fraction == 1, damping / DAMPING_DECAY, damping)
    part.shift = torch.where(damping > LEAST_DAMPING, damping, -shift)
    taken = (fraction * length)[:, None]
    predicted = torch.lerp(value.residuals, predicted, 1 / length[:, None])
    estimate = torch.lerp(estimate, next_multipliers(part, predicted), taken)
    return estimate, (fraction > 0) | (decrement.isfinite() & (shift < 1e6))


def _factorise(hessian: Tensor, memory: Tensor, finite: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky factors, shifted where they must be. `memory` is a shift to impose, or minus the last one used."""
    shift = memory.clamp(min=0)
    hessian.diagonal(dim1=1, dim2=2).add_(shift[:, None])
    factor, failure = torch.linalg.cholesky_ex(hessian.mT)
    rows = ((failure != 0) & finite).nonzero()[:, 0]
    extra = torch.where(memory != 0, memory.abs() / 4, FIRST_SHIFT).clamp(min=1e-12)
    for _ in range(SHIFT_TRIALS):
        if not len(rows):
            break
        shifted = hessian[rows]
        shifted.diagonal(dim1=1, dim2=2).add_(extra[rows, None])
        factor[rows], failure = torch.linalg.cholesky_ex(shifted.mT)
        shift[rows] = memory[rows].clamp(min=0) + extra[rows]
        rows, extra = rows[failure != 0], extra * SHIFT_GROWTH
    factor[rows] = math.nan
    return factor, shift


def _line_search(
    transcription: Transcription, part: Iterate, start: Value, step: Tensor, correction: Tensor, gain: Tensor
) -> tuple[Tensor, Value, Tensor]:
    """Backtrack along the arc a·step + a²·correction. Returns a (0 if none served), the value and the unknowns."""
    ceiling = start.merit + 1e-14 * (1 + start.merit.abs())
    unknowns = part.unknowns + step + correction
    reached = transcription.value(part, unknowns)
    fraction = torch.ones_like(gain)
    rows = (~(reached.merit.isfinite() & (reached.merit <= ceiling - SUFFICIENT_DECREASE * gain))).nonzero()[:, 0]
    if not len(rows):
        return fraction, reached, unknowns
    fraction[rows], unknowns[rows] = 0.0, part.unknowns[rows]
    for kept, old in zip(reached, start, strict=True):
        kept[rows] = old[rows]
    rows, a = rows[gain[rows].isfinite()], 1.0
    for backtrack in range(BACKTRACKS):
        if not len(rows):
            break
        a *= 0.5 if backtrack < 4 else 0.25
        trial = part.unknowns[rows] + a * step[rows] + a * a * correction[rows]
        value = transcription.value(part[rows], trial)
        good = value.merit.isfinite() & (value.merit <= ceiling[rows] - SUFFICIENT_DECREASE * a * gain[rows])
        accepted, rows = rows[good], rows[~good]
        fraction[accepted], unknowns[accepted] = a, trial[good]
        for kept, new in zip(reached, value, strict=True):
            kept[accepted] = new[good]
    return fraction, reached, unknowns
