"""The one figure that a training job returns to Hydra, for a sweeper that searches."""

import math
from collections.abc import Mapping
from typing import Any

from fourier_ocp.settings import require_choice
from fourier_ocp.verify.status import SAFETY, Status

ERRORS = ("gap", "miss")
METRICS = (
    *ERRORS, "path_miss", "time_error", "family_error", "cost_error", "state_error", "cost", "typical_cost",
    "trace_seconds", "fit_seconds", "check_seconds", "outer_iterations", "inner_iterations", "members",
    "checked_members", "M", "M_cos", "segments", "patches", "branches", "polished_share",
)  # fmt: skip
LAW_METRICS = ("median_gap", "open_loop_gap", "law_functions", "law_degree", "law_segments")


def require_metric(key: str, feedback: bool) -> None:
    require_choice("optimized_metric", key, METRICS + LAW_METRICS * feedback)


def searches(sweeper: Mapping[str, Any]) -> bool:
    """Whether it reads the jobs' figures. Optuna's would end the whole sweep at a job that raises."""
    return not str(sweeper.get("_target_")).endswith("BasicSweeper")


def worst(sweeper: Mapping[str, Any]) -> float:
    return -math.inf if "maximize" in str(sweeper.get("direction")) else math.inf


def score(metrics: Mapping[str, Any], key: str, sweeper: Mapping[str, Any]) -> float:
    """A job that is not `converged` must rank behind all that are. It keeps its figure only where that does so."""
    figure = metrics.get(key)
    if figure is None or not math.isfinite(figure):
        return worst(sweeper)
    shows_failure = key in ERRORS and SAFETY * figure > metrics["tol"] and worst(sweeper) > 0
    return float(figure) if metrics["status"] == Status.CONVERGED or shows_failure else worst(sweeper)
