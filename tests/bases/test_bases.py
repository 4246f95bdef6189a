import math
import random

import numpy as np
import pytest
import torch

from fourier_ocp.bases.family import FamilyBasis, count_functions, function_indices
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.mesh import Mesh, bisected, locate
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.segment import radau, segment_rule
from fourier_ocp.bases.series import from_harmonics, series, series_slopes, to_harmonics
from fourier_ocp.bases.time import TimeBasis, lobatto
from fourier_ocp.problems.family import Family

CPU = torch.device("cpu")


def random_family(chance):
    states = chance.randint(2, 4)
    parameters = [
        (low := chance.uniform(-5, 5), low + 10 ** chance.uniform(-3, 3)) for _ in range(chance.randint(0, 1))
    ]
    if simplex := chance.random() < 0.5:
        floor = chance.uniform(0, 0.9 / states)
        ranges = [(floor, 1 - (states - 1) * floor)] * states
    else:
        ranges = [(i, i + chance.choice([1.0, 7.0] if i else [2.0]) * (i != 1)) for i in range(states)]
    low, high = zip(*ranges, *parameters, strict=True)
    return Family(tuple(f"x{i}" for i in range(states)), ("p",) * len(parameters), low, high, simplex)


@pytest.mark.parametrize(("M", "M_cos"), [(1, 1), (5, 5), (5, 4), (3, 6), (4, 0)])
def test_the_stable_basis_spans_exactly_the_papers_functions(M, M_cos):
    time = TimeBasis(M, M_cos, 2.0, 60, CPU)
    angle = math.pi * time.fractions[:, None]
    paper = torch.cat([(angle * torch.arange(1, M + 1)).sin(), (angle * torch.arange(M_cos + 1)).cos()], 1)
    assert time.values.shape == paper.shape
    projection = time.values.T * time.weights
    torch.testing.assert_close(time.values @ (projection @ paper), paper, atol=1e-11, rtol=0)
    torch.testing.assert_close(projection @ time.values, torch.eye(time.size).double(), atol=1e-12, rtol=0)


@pytest.mark.parametrize("period", [1.2, 2.0, 8.0])
def test_slopes_are_exact(period):
    s = torch.linspace(-1, 1, 17, dtype=torch.float64)
    leaf = s.clone().requires_grad_()
    expected = torch.stack(
        [torch.autograd.grad(row.sum(), leaf, retain_graph=True)[0] for row in series(leaf, 21, period)]
    )
    torch.testing.assert_close(series_slopes(s, 21, period), expected, atol=1e-9, rtol=1e-11)


@pytest.mark.parametrize("count", [2, 5, 40])
def test_radaus_rule_has_its_order(count):
    rule = radau(count, CPU)
    nodes = rule.points[1:]
    assert float(rule.weights @ nodes ** (2 * count - 2)) == pytest.approx(1 / (2 * count - 1), rel=1e-10)
    torch.testing.assert_close(rule.integration @ nodes ** (count - 1), nodes**count / count)


@pytest.mark.parametrize("period", [1.5, 2.0, 8.0, math.inf])
@pytest.mark.parametrize("M", [1, 2, 9])
def test_a_segments_states_are_richer_than_its_controls(M, period):
    rule = segment_rule(M, M, period, CPU)
    assert rule.radau.count > rule.size + 1
    torch.testing.assert_close(rule.projection @ rule.values[1:], torch.eye(rule.size).double())
    torch.testing.assert_close(series(2 * rule.radau.points - 1, 2 * M + 1, period).T @ rule.mixing, rule.values)


def test_a_pinned_knot_keeps_its_time_and_starts_its_segment():
    mesh, horizon = Mesh.at([0, 0.25, 0.5, 0.75, 1]).pinned(2.0, 4.0), torch.tensor([4.0, 10.0]).double()
    torch.testing.assert_close(
        mesh.fractions(horizon) * horizon[:, None], horizon.new_tensor([[0, 1, 2, 3, 4], [0, 1, 2, 6, 10]])
    )
    lines = horizon.new_tensor([[0, 1], [10, 1], [20, 1], [30, 1]]).flatten().expand(2, 1, -1)
    values = mesh.along(lines, horizon.new_tensor([0, 0.5, 1]), horizon)[..., 0]
    torch.testing.assert_close(values, horizon.new_tensor([[-1, 19, 31], [-1, 20.5, 31]]))


def test_the_maps_to_and_from_harmonics_are_inverses():
    product = from_harmonics(5, 2.0, 0.7) @ to_harmonics(5, 2.0, 0.7)
    torch.testing.assert_close(product, torch.eye(11).double(), atol=1e-10, rtol=0)


@pytest.mark.parametrize("count", [3, 8, 200])
def test_the_rule_integrates_polynomials_exactly(count):
    nodes, weights = lobatto(count)
    assert weights @ nodes ** (2 * count - 3) == pytest.approx(1 / (2 * count - 2), rel=1e-11)


@pytest.mark.parametrize("seed", range(24))
def test_matched_members_interpolate_stably(seed):
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    family = random_family(chance)
    degrees = [chance.choice([2, 4])] * len(family.axes) if seed % 2 else [chance.choice([2, 4]) for _ in family.axes]
    tensor = not family.simplex and seed % 3 == 0
    basis = FamilyBasis.of(family, degrees, tensor, chance.choice([None, None, 4.0]))
    members = matched_members(basis)
    assert len(members) == len(basis) == count_functions(degrees, tensor) == len(basis.indices.unique(dim=0))
    lagrange = torch.linalg.solve(basis(members), basis(family.sample(300, generator)), left=False)
    assert lagrange.abs().sum(1).max() < len(basis)
    torch.testing.assert_close(lagrange.sum(1), torch.ones(300).double())


@pytest.mark.parametrize("seed", range(24))
def test_every_way_of_drawing_members_stays_in_the_family(seed):
    family, generator = random_family(random.Random(seed)), torch.Generator().manual_seed(seed)
    drawn = [family.centre(), family.sample(50, generator), family.sample(50, generator, True)]
    drawn += [family.sample_boundary(50, generator), family.grid([3] * len(family.axes))]
    members = torch.cat([*drawn, matched_members(FamilyBasis.of(family, [4] * len(family.axes)))])
    low, high = members.new_tensor([family.low, family.high])
    assert ((members >= low - 1e-12) & (members <= high + 1e-12)).all()
    if family.simplex:
        np.testing.assert_allclose(members[:, : len(family.states)].sum(1), 1, atol=1e-14)


def test_the_simplex_basis_is_orthonormal_and_the_limit_of_a_long_period():
    family = Family(("a", "b", "c", "d"), (), (0.1,) * 4, (0.7,) * 4, simplex=True)
    members = family.sample(200_000, torch.Generator().manual_seed(0))
    values = FamilyBasis.of(family, [3] * 3)(members)
    torch.testing.assert_close(values.T @ values / len(values), torch.eye(20).double(), atol=0.05, rtol=0)
    products = FamilyBasis.of(family, [3] * 3, period=1e5)(members[:200])
    torch.testing.assert_close(
        products @ torch.linalg.lstsq(products, values[:200]).solution, values[:200], atol=1e-6, rtol=0
    )


def test_total_degree_keeps_the_products_that_add_up_to_2N():
    assert len(function_indices([12, 12], tensor=False)) == 91
    assert function_indices([2, 4], tensor=False).tolist().count([1, 2]) == 1
    assert [1, 3] not in function_indices([2, 4], tensor=False).tolist()


@pytest.mark.parametrize("width", [0.0, 1e-6, 0.5, 30.0])
def test_saturation_is_monotone_and_never_leaves_the_bounds(width):
    drive = torch.linspace(-30, 30, 4001, dtype=torch.float64).sinh()[:, None].expand(-1, 3)
    control = Saturation((0.1, -math.inf, 2.0), (0.3, 5.0, math.inf), (width,) * 3)(drive)
    assert (control >= control.new_tensor([0.1, -math.inf, 2.0])).all()
    assert (control <= control.new_tensor([0.3, 5.0, math.inf])).all()
    assert (control.diff(dim=0) >= -1e-12).all()


def test_an_empty_last_segment_gives_no_huge_slope_and_both_searches_agree():
    knots = torch.tensor([[0, 0, 0.2, 0.5, 0.5, 1, 1]], dtype=torch.float64)
    times = torch.tensor([[0, 0.1, 0.2, 0.5, 0.9, 1]], dtype=torch.float64, requires_grad=True)
    segments, places = locate(knots, times)
    assert segments.tolist() == bisected(knots, times).tolist() == [[1, 1, 2, 4, 4, 5]]
    assert torch.autograd.grad(places.sum(), times)[0].max() == 10
