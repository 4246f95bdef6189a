"""Reruns every row of the paper's tables with its method and with the default one, and draws its figures.

python -m benchmarks.paper [--quick] [--out FOLDER]
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.runs import run
from fourier_ocp import ExtrapolationWarning
from fourier_ocp.report.evaluation import Evaluation
from fourier_ocp.report.measures import compare
from fourier_ocp.solution.solution import subject_of
from fourier_ocp.verify.samples import unseen_members


class Row(NamedTuple):
    table: int
    optimizer: str
    M: int
    k: int
    ell: int
    epsilon: float
    printed: tuple[float, float, float, float]  # MSE, MAPE in %, MAE, J% error
    half: bool = False

    def orders(self) -> list[str]:
        return [f"basis.M={self.M}", f"basis.M_cos={self.M - 1}" if self.table == 3 else f"basis.N={self.M}"]

    def paper_overrides(self, quick: bool) -> list[str]:
        k, ell = (min(self.k, 40), min(self.ell, 6)) if quick else (self.k, self.ell)
        limits = [f"optimizer.max_iter={k}", f"al.ell={ell}", f"optimizer.tolerance={self.epsilon}"]
        basis = [*self.orders(), *["basis.truncation=half"] * self.half]
        return [f"experiment=table{self.table}", f"optimizer={self.optimizer}", *basis, *limits]

    def default_overrides(self) -> list[str]:
        return [f"problem={('lq', 'lq2d', 'rps_fixed')[self.table - 1]}", *self.orders()]


# The paper writes ε as 10e-6 and the like, which is read here as written: 1e-5.
ROWS = [
    Row(1, "cg", 3, 1000, 20, 1e-5, (4.97e-2, 258.83, 1.93e-1, 23.76)),
    Row(1, "cg", 4, 1000, 30, 1e-5, (4.02e-4, 15.95, 1.53e-2, 2.08)),
    Row(1, "cg", 4, 3000, 30, 1e-5, (4.91e-4, 18.12, 1.70e-2, 2.07)),
    Row(1, "cg", 5, 1000, 15, 1e-3, (1.56e-3, 17.31, 2.94e-2, 17.54)),
    Row(1, "lbfgs", 4, 5000, 12, 1e-3, (4.40e-3, 33.96, 4.94e-2, 28.02)),
    Row(1, "lbfgs", 4, 3000, 30, 1e-5, (4.84e-4, 17.85, 1.70e-2, 1.78)),
    Row(2, "cg", 2, 1000, 12, 1e-3, (7.73e-2, 109.65, 1.96e-1, 22.73)),
    Row(2, "cg", 3, 1000, 12, 1e-3, (1.91e-1, 271.54, 3.56e-1, 19.99), half=True),
    Row(2, "lbfgs", 2, 5000, 12, 1e-3, (1.19e-1, 111.18, 2.45e1, 29.05), half=True),
    Row(3, "lbfgs", 4, 2000, 30, 1e-7, (1.10e-4, 502, 8.06e-3, 20.60)),
    Row(3, "lbfgs", 4, 2000, 100, 1e-7, (1.40e-4, 64882, 1.00e-2, 1.58)),
    Row(3, "lbfgs", 5, 2000, 30, 1e-7, (1.13e-4, 6001, 8.12e-3, 20.60)),
    Row(3, "lbfgs", 5, 2000, 100, 1e-7, (1.59e-4, 11067, 1.05e-2, 1.58)),
    Row(3, "lbfgs", 5, 2000, 150, 1e-7, (1.89e-4, 38915, 1.13e-2, 1.72)),
    Row(3, "lbfgs", 6, 2000, 30, 1e-7, (1.12e-4, 1802, 8.12e-3, 20.60)),
    Row(3, "lbfgs", 6, 2000, 100, 1e-7, (1.57e-4, 2162, 1.05e-2, 1.58)),
    Row(3, "lbfgs", 7, 2000, 30, 1e-7, (1.12e-4, 3345, 8.04e-3, 20.60)),
]
MEASURES = ("mse", "mape_percent", "mae", "j_error_percent")
# The paper's figures: a run, the member to show, and the slices.
FIGURES: dict[str, tuple[list[str], dict[str, float], dict[str, list[float]]]] = {
    "particle": (["problem=lq"], {"x": 1.2}, {}),
    "particle_2d": (["problem=lq2d"], {}, {"v": [1.0, 0.3, 2.2]}),
    "game": (["problem=rps_fixed"], {}, {}),
    "game_long": (["problem=rps_fixed_long"], {}, {}),
}


def measure(overrides: list[str], folder: Path) -> dict[str, Any]:
    solution = run([*overrides, "threads=1"], folder)
    members = unseen_members(solution.family, 128, seed=7)[:64]
    return compare(subject_of(solution), members).measures | {"outer": solution.metrics["outer_iterations"]}


def draw(name: str, out: Path) -> None:
    overrides, at, slices = FIGURES[name]
    evaluation = Evaluation.of(subject_of(run(overrides, out / name)), members=16)
    with warnings.catch_warnings():
        # The paper's v = 0.3 lies outside its own family.
        warnings.simplefilter("ignore", ExtrapolationWarning)
        for picture, drawing in evaluation.pictures(at, slices).items():
            (out / name / f"{picture}.png").write_bytes(drawing.whole)


def tables(paper: list[dict[str, Any]], default: list[dict[str, Any]]) -> str:
    lines = []
    for table in (1, 2, 3):
        lines += [
            "",
            f"### Table {table}",
            "",
            "| row | result | MSE | MAPE % | MAE | J% error | outer iterations |",
            "|---" * 7 + "|",
        ]
        for row, ours, best in zip(ROWS, paper, default, strict=True):
            if row.table != table:
                continue
            title = f"{row.optimizer}, M={row.M}{'*' * row.half}, k={row.k}, ℓ={row.ell}"
            behind = ours["mse"] > 3 * row.printed[0]
            for name, values, outer in (
                ("as printed", row.printed, row.ell),
                ("`method=paper`" + " †" * behind, [ours[key] for key in MEASURES], ours["outer"]),
                ("default", [best[key] for key in MEASURES], best["outer"]),
            ):
                mse, mape, mae, cost = values
                lines.append(f"| {title} | {name} | {mse:.2e} | {mape:.5g} | {mae:.2e} | {cost:.4g} | {outer} |")
                title = ""
    return "\n".join([*lines[1:], "", "† Not matched: the MSE is more than three times the printed one.", ""])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="cut method=paper short, to k = 40 and ℓ = 6")
    parser.add_argument("--out", type=Path, default=Path("outputs") / time.strftime("%Y-%m-%d_%H-%M-%S_paper"))
    parser.add_argument("--jobs", type=int, default=2, help="how many rows run side by side")
    options = parser.parse_args()
    if options.out.exists():
        parser.error(f"{options.out} exists already")
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        paper = [
            pool.submit(measure, row.paper_overrides(options.quick), options.out / f"paper_{i}")
            for i, row in enumerate(ROWS)
        ]
        default = [
            pool.submit(measure, row.default_overrides(), options.out / f"default_{i}") for i, row in enumerate(ROWS)
        ]
        drawings = [pool.submit(draw, name, options.out) for name in FIGURES]
        for done, job in enumerate([*paper, *default, *drawings], 1):
            job.result()
            print(f"{done} of {2 * len(ROWS) + len(FIGURES)} runs are done", flush=True)
    text = tables([job.result() for job in paper], [job.result() for job in default])
    (options.out / "tables.md").write_text(text, encoding="utf-8")
    print(f"{text}\nThe tables, runs and figures are in {options.out}")


if __name__ == "__main__":
    main()
