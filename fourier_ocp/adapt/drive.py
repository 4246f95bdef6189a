"""The drive u − H_u/H_uu of a saturated control. It goes on smoothly where the control rests on a bound."""

from dataclasses import replace

import torch

from fourier_ocp.bases.curves import Curves
from fourier_ocp.check.hamiltonian import parabolas
from fourier_ocp.check.residuals import sample
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.model import Model

# A drive that would reach this many sizes beyond its bound belongs to a control that enters almost linearly.
FARTHEST = 100.0
# The drive also undoes the barrier's push, so where that can cause a miss the barrier is this much weaker.
WEAKER_BARRIER = 0.02


def _has_drives(model: Model) -> bool:
    """A path equality ties the controls together, so that one cannot be clipped alone."""
    return model.bounded_controls and not model.equality_count


def clip_can_miss(model: Model) -> bool:
    """A clipped drive differs a little from the solved control. The cost hardly notices, but a constraint does."""
    constrained = model.terminal_count or model.path_count or model.limits
    return bool(model.family.axes and _has_drives(model) and constrained)


def with_drives(solver: MemberSolver, iterate: Iterate) -> Curves:
    """The members' curves, with the drive of each control in which the Hamiltonian is convex throughout."""
    model, transcription, curves = solver.model, solver.transcription, solver.curves(iterate)
    if not (_has_drives(model) and solver.near_bounds(iterate).any()):
        return curves
    rule, bounds = transcription.rule, solver.barrier.matrix
    samples = sample(model, curves, rule.radau.count)
    curvature = parabolas(model, solver.scales, samples.at_nodes).curvature
    # At an optimum the bounds' duals balance H_u, weighted by each of the control's functions.
    pull = transcription.control_coefficients(iterate.duals[..., : len(bounds)] @ bounds)
    weights = (curvature * (samples.lengths * rule.radau.weights)[..., None]).mT[..., None]
    beyond = -torch.linalg.solve_ex(rule.values[1:].T @ (weights * rule.values[1:]), pull.mT[..., None]).result
    beyond = beyond[..., 0].mT
    convex = (curvature > 0).flatten(0, 2).all(0)
    convex &= (beyond.abs() < FARTHEST * solver.scales.control).flatten(0, 2).all(0)
    return replace(curves, drive=curves.drive + transcription.to_series(torch.where(convex, beyond, 0), rule.mixing))
