"""`Table`: its values and derivatives, its corners in time, and what lies beyond its grid."""

import math

import numpy as np
import pytest
import torch
from hard_problems import Scalar
from judge import flown
from scipy.integrate import quad
from scipy.interpolate import CubicSpline, RegularGridInterpolator

from fourier_ocp import Box, ExtrapolationWarning, Free, InputError, Table, solve
from fourier_ocp.problems.particle import Particle

GRID, VALUES = np.array([0, 0.4, 1.0, 1.1, 2.5, 3.0]), np.array([1, -2, 0.5, 0.7, 3, 2])


def with_derivatives(table, at):
    x = torch.tensor(at, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad((value := table(x)).sum(), x, create_graph=True)
    bend = torch.autograd.grad(slope.sum(), x, materialize_grads=True)[0] if slope.requires_grad else 0 * slope
    return np.array([part.detach().numpy() for part in (value, slope, bend)])


@pytest.mark.parametrize("points", [2, 3, 4, 6])
def test_a_cubic_table_is_scipys_spline_and_goes_on_straight(points):
    grid, values = GRID[:points], VALUES[:points]
    table, spline = Table(grid, values), CubicSpline(grid, values)
    inside, ends, beyond = np.r_[grid[:-1], np.linspace(0.01, grid[-1] - 0.01, 50)], grid[[0, -1]], np.array([-2, 3])
    np.testing.assert_allclose(with_derivatives(table, inside), [spline(inside, k) for k in range(3)], atol=1e-10)
    expected = [spline(ends) + beyond * spline(ends, 1), spline(ends, 1), [0, 0]]
    np.testing.assert_allclose(with_derivatives(table, ends + beyond), expected, atol=1e-10)


def test_steps_hold_and_lines_join():
    at = [-1, 0, 0.39, 0.4, 2.9, 3, 4]
    np.testing.assert_array_equal(
        with_derivatives(Table(GRID, VALUES, "step"), at), [[1, 1, 1, -2, 3, 2, 2], [0] * 7, [0] * 7]
    )
    value, slope, _ = with_derivatives(Table(GRID, VALUES, "linear"), at)
    np.testing.assert_allclose(value, [8.5, *np.interp(at[1:-1], GRID, VALUES), 0], atol=1e-13)
    assert slope[2] == pytest.approx(-7.5)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_a_table_of_three_dimensions(kind):
    rng, grids = np.random.default_rng(0), (GRID, [5, 6, 8, 9], np.linspace(-1, 1, 5))
    values, points = rng.normal(size=(6, 4, 5)), rng.uniform([0, 5, -1], [3, 9, 1], (2, 7, 3))
    table, arguments = Table(grids, values, kind), torch.tensor(points, requires_grad=True)
    expected = RegularGridInterpolator(grids, values, "linear" if kind == "linear" else "cubic_legacy")(points)
    np.testing.assert_allclose(table(*arguments.unbind(-1)).detach(), expected, atol=1e-10)
    assert torch.autograd.gradgradcheck(lambda at: table(*at.unbind(-1)), arguments[0, :2])
    assert table(arguments[..., 0], 6.0, arguments[0, :, 2]).shape == (2, 7)


def test_a_table_follows_its_arguments_device_and_keeps_its_own_data():
    values = VALUES.copy()
    table = Table(GRID, values)
    values[:] = 0
    assert table(torch.zeros(2, 3, device="meta")).device.type == "meta"
    assert table(torch.tensor([0.0, math.nan])).tolist() == pytest.approx([1, math.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), "grid must be strictly increasing or decreasing, but it is unsorted: 1 follows 2"),
        (
            (([0, 1], [0, 1, 1]), np.ones((2, 3))),
            r"grid\[1\] must be strictly increasing or decreasing, but 1 is repeated",
        ),
        (([0, math.inf], [1, 2]), "grid holds a value that is not finite"),
        (([0, 1], [1, math.nan]), "values holds a value that is not finite"),
        ((([0, 1], [0, 1, 2]), np.ones((3, 2))), r"shape of its grid, \[2, 3\], not \[3, 2\]"),
        (([0], [1]), "at least two points"),
        (([0, 1], ["a", "b"]), "values must be an array of real numbers"),
        (([0, 1], [1, 2], "spline"), "kind must be one of"),
    ],
)
def test_a_bad_table_is_refused(arguments, message):
    with pytest.raises(InputError, match=f"Table's.*{message}"):
        Table(*arguments)


def test_a_table_needs_one_argument_for_each_grid():
    with pytest.raises(InputError, match=r"Table has 1 grid.+with 2 arguments"):
        Table(GRID, VALUES)(0.0, 1.0)


@pytest.mark.parametrize(("length", "unit"), [(0.01, 1), (1e-6, 60)])
def test_a_gust_in_a_step_table_needs_no_breaks(length, unit):
    class Gust(Scalar):
        """The shorter gust falls between any scan's samples."""

        horizon, initial, start_time = 2.0, Box(x=0.0), 7.0
        gust = Table(np.array([7, 8.23456, 8.23456 + length, 9]) * unit, [0, 0.5 / length, 0, 0], "step")

        def dynamics(self, t, x, u, p):
            return u + self.gust(unit * t)[..., None]

        def terminal_constraints(self, t, x, p):
            return x

    solution = solve(Gust())
    before, after = solution.state([8.23456, 8.23456 + length])[:, 0]
    assert after - before == pytest.approx(0.5 - 0.25 * length, rel=1e-4)
    assert solution.cost() == pytest.approx(0.125, rel=1e-4)


def test_only_true_corners_in_time_become_knots():
    class Tracking(Scalar):
        initial = Box(x=1.0)
        target = Table([0, 0.77, 1.11, 3], [0, 0.77, 1.11, 0], "linear")
        weight = Table([-9, 1.3, 9], [1, 1, 1], "linear")

        def running_cost(self, t, x, u, p):
            return (x[..., 0] - self.target(t)) ** 2 + self.weight(x[..., 0]) * u[..., 0] ** 2

    assert solve(Tracking()).record["breaks"] == pytest.approx([1.11], abs=1e-12)


def test_the_mesh_closes_in_on_a_corner_in_a_state():
    class Spring(Scalar):
        initial, pull = Box(x=2.0), Table([-1, 1, 3], [-1, 1, 7], "linear")

        def dynamics(self, t, x, u, p):
            return u - self.pull(x)

        def running_cost(self, t, x, u, p):
            return x[..., 0] ** 2 + u[..., 0] ** 2

    def slope(x):
        """Hamilton and Jacobi's, for a horizon that is long enough."""
        return 2 * (math.hypot(x, pull := np.interp(x, [-1, 1, 3], [-1, 1, 7])) - pull)

    solution = solve(Spring())
    assert solution.metrics["segments"] > 1
    assert flown(Spring(), solution).cost == pytest.approx(quad(slope, 0, 2, points=[1])[0], rel=1e-3)


class Drag(Scalar):
    drag = Table([0, 1, 1.5, 2], [0, 1, 1.5, 2])

    def dynamics(self, t, x, u, p):
        return u - self.drag(x)

    def running_cost(self, t, x, u, p):
        return x[..., 0] ** 2 + u[..., 0] ** 2


def test_leaving_a_grid_is_reported_and_staying_on_it_is_not():
    inside, wide = solve(Drag()), Drag()
    assert inside.metrics["extrapolations"] == []
    assert flown(Drag(), inside, [2.0]).cost == pytest.approx(4 * (math.sqrt(2) - 1), rel=1e-3)
    wide.initial = Box(x=(1.0, 2.5))
    message = r"dynamics reads the table `drag` outside its grid.* reaches 2\.5 for x=2\.5.* covers 0 to 2"
    with pytest.warns(ExtrapolationWarning, match=message):
        beyond = solve(wide)
    assert beyond.metrics["extrapolations"][0] in beyond.message
    with pytest.warns(ExtrapolationWarning, match=message):
        inside.refine([2.5])


def test_a_horizon_that_outgrows_its_data_is_reported():
    prices = Table([0, 1, 2], [1, 2, 1], "step")

    class Late(Scalar):
        horizon, initial = Free(2.0), Box(x=4.0)

        def running_cost(self, t, x, u, p):
            return 1 + prices(t) * u[..., 0] ** 2

        def terminal_constraints(self, t, x, p):
            return x

    with pytest.warns(ExtrapolationWarning, match=r"running_cost reads the table `prices`.* reaches 4\.5.* 0 to 3"):
        solve(Late())


@pytest.mark.parametrize(
    ("grid", "values", "kind", "message"),
    [
        ([0, 1, 2], np.ma.masked_equal([1, -9999, 3], -9999), "cubic", "values has a mask that hides 1 value"),
        (np.ma.masked_equal([0, 1, 2], 1), [1, 2, 3], "linear", "grid has a mask"),
        ([0, 0.3, 0.1 * 3, 1], [0, 1, 2, 3], "linear", "0.3 and 0.30000000000000004, at index 1 and 2"),
        ([1, 0.1 * 3, 0.3, 0], [0, 1, 2, 3], "cubic", "differ only by rounding"),
        ([-1, 0, 0.1 * 3 - 0.3, 1], [0, 1, 2, 3], "cubic", "differ only by rounding"),
        ([0, 0.3, float(np.float32(0.3)), 1], [0, 1, 2, 3], "cubic", "differ only by rounding"),
    ],
)
def test_what_is_no_data_is_refused(grid, values, kind, message):
    with pytest.raises(InputError, match=message):
        Table(grid, values, kind)


@pytest.mark.parametrize(
    ("grid", "kind"),
    [(np.logspace(-20, 0, 41), "cubic"), (1.7e9 + np.r_[0:9, 1e5], "cubic"), ([0, 1, 1 + 1e-9, 2], "linear")],
)
def test_points_may_lie_close_on_purpose(grid, kind):
    np.testing.assert_allclose(Table(grid, np.arange(len(grid)), kind)(grid), np.arange(len(grid)), atol=1e-3)


@pytest.mark.parametrize("kind", ["step", "linear", "cubic"])
def test_a_descending_grid_gives_the_same_table(kind):
    first, second, at = np.array([0, 1, 3, 4.5, 5]), np.array([2.0, 3, 5]), torch.linspace(-1, 6, 29)
    values = np.sin(first)[:, None] * second
    assert torch.equal(
        Table((first[::-1], second), values[::-1], kind)(at, at), Table((first, second), values, kind)(at, at)
    )


def test_a_table_in_the_bounds_points_to_path_constraints():
    limit = Table([0, 4], [1, 2], "linear")
    for pair in ((None, limit), limit):
        with pytest.raises(InputError, match="path_constraints"):
            solve(type("Limited", (Particle,), {"bounds": {"gamma": pair}})())


@pytest.mark.parametrize("kind", ["step", "linear", "cubic"])
def test_values_at_the_call_give_what_a_tables_own_do(kind):
    grid, generator = [5.0, 3.5, 2.0, 1.0, 0.0], torch.Generator().manual_seed(0)
    values, t = torch.rand(2, 5, generator=generator).double().requires_grad_(), torch.linspace(-1, 6, 9).double()
    found = Table(grid, kind=kind)(t[:, None], values=values)
    np.testing.assert_allclose(found.detach().T, [Table(grid, own, kind)(t) for own in values.detach()], atol=1e-13)
    np.testing.assert_allclose(torch.autograd.grad(found.sum(), values)[0].sum(1), 9)
    grids, plane = (grid, [0.0, 1.0]), values.detach().T
    for given in (plane, plane.flatten()):
        np.testing.assert_allclose(Table(grids, kind=kind)(t, 0.3, values=given), Table(grids, plane, kind)(t, 0.3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Table([0, 1, 2])(0.5, values=[1, 2]), r"has 3 points, and so needs 3 values .* shape is \[2\]"),
        (lambda: Table([0, 1, 2])(0.5), "needs them at the call"),
        (lambda: Table([0, 1], [1, 2])(0.5, values=[1, 2]), "has its own values"),
        (lambda: Table(range(8760)), "at most 1,000 values at the call"),
        (lambda: Box(price=([1, 2, 3], [4, 5])), "lows and highs of price must be equally many.* 3 and 2"),
        (lambda: Box(price=([1, 6], [4, 5])), "range of price_1"),
        (lambda: Box(price=([1, 2], [4, 5]), price_1=3), "price_1 twice"),
    ],
)
def test_a_bad_forecast_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
