"""A patch while it is being worked on. Each of its sheets is one branch, solved at the patch's members."""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.adapt.plan import patch_basis
from fourier_ocp.bases.curves import Curves, named
from fourier_ocp.bases.family import FamilyBasis, count_functions
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.optim.members import Style
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.region import Region
from fourier_ocp.settings import Settings

# The plain fields that a checkpoint holds.
SAVED_OF_PATCH = ("order", "errors", "time_error", "hopeless", "verdict")
SAVED_OF_SHEET = (
    "style", "coarseness", "parted", "tried", "solved", "moves", "estimates", "strained", "failure", "violations",
)  # fmt: skip
SAVED_OF_CURVES = ("members", "state", "drive", "costate", "terminal_multipliers", "horizon", "cost", "shifts")


@dataclass(frozen=True, eq=False)
class Sheet:
    basis: FamilyBasis
    curves: Curves  # at its members: the answer, or until there is one a start
    horizon_limits: tuple[float, float]
    style: Style | None  # of that start
    coarseness: float = 0.0  # how many times too large an error a check found its mesh to make
    parted: bool = False  # whether it has been told apart from another branch in this patch
    tried: Tensor | None = None  # [members]: where it is looked for, if not at all
    solved: Tensor | None = None  # [members]: where it exists
    moves: Tensor | None = None  # [members]: how far each answer is from its start
    estimates: list[float] = field(default_factory=list)  # of its error, on each mesh that it has had
    fitted: Curves | None = None  # what the surfaces go through, if it does not exist at all members
    strained: bool = False  # whether a member has other arcs than the mesh
    failure: tuple[str, list[str]] = ("", [])  # a member that was not solved, and the constraints that conflict there
    violations: dict[str, float] = field(default_factory=dict)

    @cached_property
    def surfaces(self) -> Surfaces:
        return Surfaces.through(self.basis, self.fitted or self.curves, self.horizon_limits).finite()

    @property
    def costs(self) -> Tensor:
        assert self.solved is not None
        return torch.where(self.solved, self.curves.cost, math.inf)

    def state(self) -> dict[str, Any]:
        return named(self, SAVED_OF_SHEET) | {
            "curves": _plain(self.curves),
            "fitted": self.fitted and _plain(self.fitted),
        }


@dataclass(eq=False)
class Patch:
    region: Region
    order: int  # N, along every axis
    sheets: list[Sheet]
    errors: list[float]  # that the check found in the patches that it came from, and then in itself
    time_error: float = math.inf  # that the check found at its own members
    hopeless: bool = False  # whether no smaller patch could do better
    verdict: dict[str, Any] | None = None  # its figures, status and cause, once it has been checked
    rivals: list[Curves] = field(default_factory=list)  # members with a better optimum than any sheet has
    known: list[Curves] = field(default_factory=list)  # optima from before the split, until it matches them

    @property
    def members(self) -> int:
        return count_functions([2 * self.order] * len(self.region.axes), False)

    @property
    def costs(self) -> Tensor:
        """[members]: the least of its sheets'."""
        return torch.stack([sheet.costs for sheet in self.sheets]).amin(0)

    def state(self) -> dict[str, Any]:
        return named(self, SAVED_OF_PATCH) | {
            "region": (self.region.low, self.region.high),
            "sheets": [sheet.state() for sheet in self.sheets],
            "rivals": [*map(_plain, self.rivals)],
            "known": [*map(_plain, self.known)],
        }

    @classmethod
    def restored(cls, state: dict[str, Any], model: Model, settings: Settings) -> "Patch":
        def curves(plain: dict[str, Any]) -> Curves:
            built: dict[str, Any] = {
                "mesh": Mesh(**plain["mesh"]),
                "saturation": Saturation.plain(model.control_limits),
            }
            return Curves(**plain | built)

        def sheet(plain: dict[str, Any]) -> Sheet:
            built: dict[str, Any] = {key: plain[key] and curves(plain[key]) for key in ("curves", "fitted")}
            return Sheet(
                patch_basis(region, state["order"], settings), horizon_limits=model.horizon_limits, **plain | built
            )

        region = Region.of(model.family, *state["region"])
        parts: dict[str, Any] = {key: [*map(curves, state[key])] for key in ("rivals", "known")}
        parts |= {"region": region, "sheets": [*map(sheet, state["sheets"])]}
        return cls(**state | parts)


def _plain(curves: Curves) -> dict[str, Any]:
    # A view would bring all of its stage's numbers into the file.
    return named(curves.map(torch.clone), SAVED_OF_CURVES) | {"mesh": asdict(curves.mesh)}
