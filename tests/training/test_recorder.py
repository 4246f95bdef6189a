"""What a run says about its engine."""

import pytest

from fourier_ocp import Box, Problem, solve
from fourier_ocp.training import recorder


class Branching(Problem):
    states, controls, horizon, initial = ("x",), ("u",), 1.0, Box(x=(0.0, 1.0))

    def dynamics(self, t, x, u, p):
        return u + (0 if (t < 0).any() else 30)

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + 1e-3 * x[..., 0] ** 2


class Shaped(Branching):
    """The trace of one point lacks a term, which acts only far from the starts."""

    def dynamics(self, t, x, u, p):
        return u + 30 - 1e-3 * (x - 20).relu() ** 3 * (t.numel() > 1)


@pytest.mark.parametrize(("problem", "cause"), [(Branching, "cannot be traced"), (Shaped, "disagrees with its trace")])
def test_a_run_says_once_why_it_uses_torch_also_if_only_its_check_finds_out(problem, cause, monkeypatch):
    lines = []
    monkeypatch.setattr(recorder.log, "info", lambda form, *values: lines.append(form % values))
    metrics = solve(problem(), tol=1e-2).metrics
    assert f"{problem.__name__}.dynamics {cause}" in metrics["engine_reason"]
    assert lines.count(said := f"This run uses torch. {metrics['engine_reason']}") == 1
    assert (lines[0] == said) == (problem is Branching)
