import itertools
import math

import numpy as np
import pytest

from fourier_ocp import InputError, error_bounds

SHAPES = {
    "square": lambda s: np.sign(np.sin(2 * np.pi * s)),
    "ramp": lambda s: s % 1,
    "smooth": lambda s: np.exp(np.sin(2 * np.pi * s)),
}


def grid(dimensions):
    count = {1: 4096, 2: 256, 3: 64}[dimensions]
    return np.meshgrid(*[(np.arange(count) + 0.5) / count] * dimensions, indexing="ij")


def truncation_error(values, orders):
    power = np.abs(np.fft.fftn(values) / values.size) ** 2
    return power.sum() - power[np.ix_(*(np.arange(-order, order + 1) for order in orders))].sum()


def squares(values):
    return [np.mean(error_bounds.total_variation(values, axis, periodic=True) ** 2) for axis in range(values.ndim)]


@pytest.mark.parametrize(("shape", "dimensions"), list(itertools.product(SHAPES, (1, 2, 3))))
def test_the_bound_holds_and_its_inverse_delivers(shape, dimensions):
    axes = grid(dimensions)
    for values in (math.prod(map(SHAPES[shape], axes)), SHAPES[shape](sum(axes) + 0.001), SHAPES[shape](axes[0])):
        for orders in itertools.product((1, 6), repeat=dimensions):
            assert truncation_error(values, orders) <= error_bounds.bound(squares(values), orders)
        target = error_bounds.bound(squares(values), [5] * dimensions)
        assert error_bounds.bound(squares(values), error_bounds.orders_for(squares(values), target)) <= target * (
            1 + 1e-12
        )


def test_the_1d_bound_is_within_a_factor_of_two_for_a_square_wave():
    error = truncation_error(SHAPES["square"](grid(1)[0]), [40])
    assert error_bounds.bound_1d(4, 40) == pytest.approx(2 * error, rel=0.01)
    assert error_bounds.bound_1d(4, 40, T=3) == pytest.approx(3 * 16 / (math.pi**2 * 40))


def test_a_function_of_time_alone_breaks_the_printed_2d_bound():
    values = SHAPES["square"](grid(2)[0])
    # With T = U = 1/2 the period has unit area, so the integral and the mean are the same.
    assert truncation_error(values, [3, 100]) > 100 * error_bounds.printed_bound_2d(4, 3, 100, 0.5, 0.5)


def test_a_mirrored_ramp_varies_twice_its_height():
    assert error_bounds.total_variation(np.linspace(0, 3, 10)) == pytest.approx(6)


def test_the_estimate_continues_a_geometric_decay():
    assert error_bounds.decay_estimate(0.5 ** np.arange(8)) == pytest.approx(np.sum(0.25 ** np.arange(8, 99)))
    with pytest.raises(InputError):
        error_bounds.bound_1d(1, 0)
