"""The drive u − H_u/H_uu of a saturated control. It goes on smoothly where the control rests on a bound."""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.members.hamiltonian import parabolas
from fourier_ocp.members.residuals import sample
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import FARTHEST_DRIVE, PUSH_MISMATCH, PUSH_SAMPLES, PUSHES


def _has_drives(model: Model) -> bool:
    """A path equality ties the controls together, so that one cannot be clipped alone."""
    return model.bounded_controls and not model.equality_count


def with_drives(solver: MemberSolver, iterate: Iterate) -> Curves:
    """The members' curves, with the drive of each control in which the Hamiltonian is convex throughout.

    On a segment with a corner the clipped drive differs from the solved control, and an unstable plant or a constraint
    notices. So the members are solved again with that difference as a known push on their states.
    """
    found, rows = solver.curves(iterate), iterate.converged.nonzero()[:, 0]
    if not (_has_drives(solver.model) and len(rows := rows[solver.barrier.near_bounds(iterate)[rows]])):
        return found
    pushed, known = iterate[rows], found.cost.new_zeros(())
    for correction in range(PUSHES + 1):
        solved = solver.curves(pushed)
        found[rows] = driven = replace(_driven(solver, pushed, solved), cost=found.cost[rows])
        push = _push(solver, driven, solved)
        left = ((push - known)[:, :, -1] / solver.scales.state).abs().sum(1).amax(1)
        if correction == PUSHES or not (wrong := left > PUSH_MISMATCH * solver.rule.barrier).any():
            break
        rows, pushed, known = rows[wrong], solver.pushed(pushed[wrong], push[wrong]), push[wrong]
        if not (settled := pushed.gain <= solver.rule.gain + pushed.rounding).any():
            break
        rows, pushed, known = rows[settled], pushed[settled], known[settled]
    return found


def _push(solver: MemberSolver, driven: Curves, solved: Curves) -> Tensor:
    """[members, segments, nodes, states]: what the clip adds to the states from each segment's start to its nodes."""
    model, mesh = solver.model, solved.mesh
    edges = model.tensor(range(PUSH_SAMPLES)) / PUSH_SAMPLES
    places, knots = edges + 0.5 / PUSH_SAMPLES, solved.knots * solved.horizon[:, None]
    t, x = torch.lerp(knots[:, :-1, None], knots[:, 1:, None], places), mesh.on_segments(solved.state, places)
    p = model.split(solved.members)[1][:, None, None].expand(*t.shape, -1)
    clipped, plain = driven.saturation(mesh.on_segments(driven.drive, places)), mesh.on_segments(solved.drive, places)
    weights = (solver.transcription.radau.points[1:, None] - edges).clamp(0, 1 / PUSH_SAMPLES)
    rates = model.dynamics(t, x, clipped, p) - model.dynamics(t, x, plain, p)
    return (weights @ rates.nan_to_num(0, 0, 0)) * knots.diff()[..., None, None]


def _driven(solver: MemberSolver, iterate: Iterate, curves: Curves) -> Curves:
    model, transcription = solver.model, solver.transcription
    rule, bounds = transcription.rule, solver.barrier.matrix
    samples = sample(model, curves, rule.radau.count)
    curvature = parabolas(model, solver.scales, samples.at_nodes).curvature
    # At an optimum the bounds' duals balance H_u, weighted by each of the control's functions.
    pull = transcription.control_coefficients(iterate.duals[..., : len(bounds)] @ bounds)
    weights = (curvature * (samples.lengths * rule.radau.weights)[..., None]).mT[..., None]
    beyond = -torch.linalg.solve_ex(rule.values[1:].T @ (weights * rule.values[1:]), pull.mT[..., None]).result
    beyond = beyond[..., 0].mT
    convex = (curvature > 0).flatten(0, 2).all(0)
    convex &= (beyond.abs() < FARTHEST_DRIVE * solver.scales.control).flatten(0, 2).all(0)
    return replace(curves, drive=curves.drive + transcription.to_series(torch.where(convex, beyond, 0), rule.mixing))
