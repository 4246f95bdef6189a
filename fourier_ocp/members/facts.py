"""What a run has learnt about its problem, whichever search it makes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from torch import nn

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.graph.nodes import reached
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.scaling import solved_scales, typical_cost
from fourier_ocp.members.scan import methods_with_kinks, with_found_breaks
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.slips import objects_in
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import MEASURED_MEMBERS, NETWORK_KINKS, RANDOM_GUESSES


@dataclass(frozen=True)
class Facts:
    scales: Scales
    guessed: Scales  # before any solve
    typical_cost: float
    horizon: float  # the mean over the members
    breaks: tuple[float, ...] = ()
    kinked: tuple[str, ...] = ()  # the methods that have a kink near the solution
    network: bool = False  # whether those kinks are a network's, and so too many to solve past
    unbounded: bool = False
    rugged: bool = False  # whether there are several optima
    chatters: bool = False  # whether restarts have failed to realise a gain in the Hamiltonian along an arc

    @classmethod
    def of(cls, model: Model, guessed: Scales) -> "Facts":
        return cls(guessed, guessed, float(guessed.cost), model.horizon, tuple(model.breaks))

    def measured(self, model: Model, solved: Curves) -> "Facts":
        scales = solved_scales(model, solved[:: math.ceil(len(solved) / MEASURED_MEMBERS)], self.guessed)
        typical, horizon = typical_cost(solved.cost, scales), float(solved.horizon.mean())
        return replace(self, scales=scales, typical_cost=typical, horizon=horizon)

    def with_breaks(self, model: Model, curves: Curves) -> "Facts":
        """The model gets them too."""
        model.breaks = with_found_breaks(model, self.scales, curves)
        return replace(self, breaks=tuple(model.breaks))

    def with_kinks(self, model: Model, curves: Curves) -> "Facts":
        kinked = methods_with_kinks(model, self.scales, curves)
        return replace(self, kinked=tuple(kinked), network=bool(kinked) and has_network(model, kinked))

    def solver(self, model: Model, grid: Grid, aim: float) -> MemberSolver:
        rule = UpdateRule.aiming_at(aim, self.typical_cost / float(self.scales.cost))
        return MemberSolver(model, grid, self.scales, rule)

    def random_guesses(self, settings: Settings) -> int:
        """For a member that has failed. At a kink, it fails from any start."""
        return 0 if self.kinked else RANDOM_GUESSES if settings.starts is None else settings.starts - 1


def has_network(model: Model, methods: Iterable[str]) -> bool:
    if model.traced is None:
        return any(list(module.parameters()) for _, module in objects_in(model.problem, nn.Module))
    return (
        sum(
            node.operation == "less"
            for node in reached([node for name in methods for node in model.traced.outputs.get(name, [])])
        )
        >= NETWORK_KINKS
    )
