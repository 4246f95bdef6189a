"""Least squares for polynomials, and the choice of their monomials."""

from itertools import combinations_with_replacement

import pytest
import torch

from fourier_ocp.bases.monomials import Monomials, divisors
from fourier_ocp.errors import OutOfTime
from fourier_ocp.optim.choosing import pruned
from fourier_ocp.optim.clouds import Cloud, left_over, normal_equations
from fourier_ocp.optim.marching import marching_fit

ALL = Monomials.including(3, combinations_with_replacement(range(3), 6))


def cloud_of(function, points=900):
    generator = torch.Generator().manual_seed(0)
    z = (2 * torch.rand(3, points, generator=generator, dtype=torch.float64) - 1).requires_grad_()
    values = function(z)
    targets = torch.cat([values[None], torch.autograd.grad(values.sum(), z)[0]]).T[..., None].detach()
    return Cloud(z.detach(), torch.rand(points, generator=generator, dtype=torch.float64), targets, 0.3, lambda: None)


def test_the_normal_equations_are_those_of_the_values_and_slopes(monkeypatch):
    monkeypatch.setattr("fourier_ocp.optim.clouds.PIECE_NUMBERS", 1)
    monkeypatch.setattr("fourier_ocp.optim.clouds.BLOCK", 25)
    cloud = cloud_of(lambda z: (z[0] + z[1] * z[2]).sin())
    directions = torch.eye(3, dtype=torch.float64)[:, :, None].expand(-1, -1, 900)
    slopes = [torch.autograd.functional.jvp(ALL, cloud.z, direction)[1] for direction in directions]
    rows = torch.stack([ALL(cloud.z), *slopes]).permute(2, 0, 1)
    weights = cloud.weights[:, None, None] * cloud.z.new_tensor([1, *[cloud.step**2] * 3])[:, None]
    matrix, right = normal_equations(ALL, cloud)
    torch.testing.assert_close(matrix, (rows * weights).flatten(0, 1).T @ rows.flatten(0, 1))
    torch.testing.assert_close(right, (rows * weights).flatten(0, 1).T @ cloud.targets.flatten(0, 1))
    torch.testing.assert_close(left_over(ALL, right, cloud).targets, cloud.targets - rows @ right)


def test_pruning_leaves_the_functions_that_any_cloud_needs():
    clouds = [cloud_of(lambda z: z[0] ** 5 * z[1]), cloud_of(lambda z: 1e-2 * z[1] * z[2] ** 3)]
    needed = Monomials.including(3, [(0, 0, 0, 0, 0, 1), (1, 2, 2, 2)])
    assert pruned(ALL, clouds, 1e-12, len(needed), ALL.ladder[0]).products == needed.products


def test_pruning_keeps_what_is_to_stay_and_every_divisor():
    staying = Monomials.including(3, [(2,) * 6])
    found = pruned(ALL, [cloud_of(lambda z: (2 * z[0] * z[1]).exp())], 1e-12, 20, staying)
    assert len(found) == 20 and {(0, 0, 1, 1), *staying.products} <= set(found.products)
    assert all(divisors(product) <= set(found.products) for product in found.products)


@pytest.mark.parametrize(
    "work",
    [lambda cloud: pruned(ALL, [cloud], 1e-9, 9, ALL.ladder[0]), lambda cloud: marching_fit(ALL, [[cloud]], 0, 0)],
)
def test_the_work_ends_at_the_deadline(work):
    def too_late():
        raise OutOfTime

    with pytest.raises(OutOfTime):
        work(cloud_of(lambda z: z.prod(0))._replace(keep_time=too_late))


def test_a_polynomial_holds_where_the_paths_are_at_the_other_times_of_its_segment():
    monomials, clouds = Monomials.including(1, [(0,) * 10]), []
    for first in (-1.0, -0.5, 0.0, 0.5):
        z = torch.linspace(first, first + 0.5, 30, dtype=torch.float64)
        targets = torch.stack([(3 * z).sin(), 3 * (3 * z).cos()], 1)[..., None]
        clouds.append(Cloud(z[None], torch.ones_like(z), targets, 0.1, lambda: None))
    z = torch.linspace(-1, 1, 50, dtype=torch.float64)
    values = marching_fit(monomials, [clouds], 1e-9, 0.0)[0][..., 0] @ monomials(z[None])
    assert (values - (3 * z).sin()).abs().max() < 1e-3


def test_a_segment_is_not_fitted_far_more_closely_than_an_earlier_one_could_be():
    rough, slight = cloud_of(lambda z: z[0].abs()), cloud_of(lambda z: 1e-4 * z[1] ** 6)
    assert marching_fit(ALL, [[slight]], 1e-12, 0.0)[0][0, ALL.ends[1] :].any()
    assert not marching_fit(ALL, [[rough], [slight]], 1e-12, 0.0)[0][1, ALL.ends[1] :].any()
