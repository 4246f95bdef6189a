"""Pictures of how a run went, and of its coefficients."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fourier_ocp.report.canvas import label, panels
from fourier_ocp.report.subject import Subject
from fourier_ocp.report.truncation import decay

# Zeros have no place on a logarithmic axis.
FLOOR = 1e-16


def _drawable(values: object) -> np.ndarray:
    return np.clip(np.array(values, dtype=float), FLOOR, 1e30)


def convergence_figure(solution: Subject) -> Figure:
    history = solution.record["history"]
    figure, (violations, costs) = panels(2)
    for name in dict.fromkeys(name for entry in history for name in entry["constraints"]):
        sizes = [entry["constraints"].get(name, {}).get("violation") for entry in history]
        if name == "dynamics" or any(sizes):
            steps = np.arange(1, len(history) + 1)
            violations.semilogy(steps, _drawable(sizes), "o-", markersize=3, label=label(f" {name}"))
    costs.plot(
        np.arange(1, len(history) + 1), np.array([entry["cost"] for entry in history], dtype=float), "o-", markersize=3
    )
    for axes, title in ((violations, "violation"), (costs, "mean cost of the training members")):
        for step in np.flatnonzero(np.diff([entry["stage"] for entry in history])):
            axes.axvline(step + 1.5, color="0.8", zorder=0)
        axes.set(xlabel="outer iteration", title=title)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if history:
        violations.legend(fontsize="small")
    return figure


def decay_figure(solution: Subject) -> Figure:
    figure, (axes,) = panels(1, size=(5.2, 3.6))
    for name, sizes in decay(solution).items():
        axes.semilogy(_drawable(sizes), "o-", markersize=3, label=name)
    axes.set(xlabel="order", title=f"what each order adds to the {'control' if solution.controls else 'state'} (RMS)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure
