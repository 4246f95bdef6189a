"""A search's state as the plain values and tensors that a checkpoint may hold, and back."""

from dataclasses import fields
from typing import Any

from torch import Tensor

from fourier_ocp.bases.curves import Curves, named
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.law import BUFFERS, Law
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.feedback.checking import LawAnswer
from fourier_ocp.feedback.lessons import Learnt
from fourier_ocp.feedback.search import LawState
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.plan import Orders
from fourier_ocp.members.residuals import Residuals
from fourier_ocp.optim.riccati import Samples
from fourier_ocp.problems.chain import Chain, Span
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.region import Region
from fourier_ocp.search.state import Answer, Branch, Patch, SearchState, Solve
from fourier_ocp.verify.causes import Cause
from fourier_ocp.verify.verdict import Verdict

KINDS = (
    SearchState, Patch, Branch, Solve, Answer, LawState, LawAnswer, Learnt, Facts, Scales, Verdict, Cause, Orders,
    Family, Chain, Span, Region, Grid, Mesh, Curves, Saturation, Surfaces, FamilyBasis, Residuals, Samples, Monomials,
)  # fmt: skip
KIND = "kind of record"


def to_plain(value: Any) -> Any:
    if isinstance(value, Law):
        parts = named(value, ("family", "saturation", "monomials", *BUFFERS))
        return {KIND: "Law", "coefficients": value.surface.coefficients.detach()} | to_plain(parts)
    if isinstance(value, KINDS):
        return {KIND: type(value).__name__} | {each.name: to_plain(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, dict):
        return {key: to_plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple) and value and not isinstance(value[0], float):
        return type(value)(map(to_plain, value))
    # A view would bring all that it is a view of into the file.
    return value.clone() if isinstance(value, Tensor) and value.untyped_storage().nbytes() > value.nbytes else value


def from_plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(from_plain, value))
    if not isinstance(value, dict):
        return value
    entries = {key: from_plain(entry) for key, entry in value.items() if key != KIND}
    if value.get(KIND) == "FamilyBasis":
        entries["indices"] = entries["indices"].cpu()
    return {kind.__name__: kind for kind in (*KINDS, Law)}[value[KIND]](**entries) if KIND in value else entries
