import numpy as np
from judge import DATA

from fourier_ocp import load
from fourier_ocp.report.canvas import pixels
from fourier_ocp.report.figures import surfaces_figure
from fourier_ocp.solution.solution import subject_of


def test_a_surface_is_drawn_without_reading_stray_memory(monkeypatch):
    """Warnings are errors here, and these numbers overflow when they are projected."""
    solution, empty = subject_of(load(DATA / "release_1d5c77e" / "simplex"), solves=False), np.empty
    clean = pixels(surfaces_figure(solution, {}))

    def spoilt(*arguments, **options):
        array = empty(*arguments, **options)
        if array.dtype == np.float64:
            array.fill(1.7e308)
        return array

    monkeypatch.setattr(np, "empty", spoilt)
    np.testing.assert_array_equal(pixels(surfaces_figure(solution, {})), clean)
