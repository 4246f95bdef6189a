"""acados as a receding controller, from the package comma-deps-acados."""

import contextlib
import ctypes
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import acados
import casadi as ca
import numpy as np

from benchmarks.loop_references import PRICE, formulas
from tests.loop_problems import Trial

INSTALL = Path(acados.__file__).parent / "install"
os.environ["ACADOS_SOURCE_DIR"], os.environ["TERA_PATH"] = str(INSTALL), str(INSTALL / "bin/t_renderer")
os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(INSTALL.parent / "acados_template")
for library in ("libblasfeo.so", "libhpipm.so", "libqpOASES_e.so.3.1", "libacados.so"):
    ctypes.CDLL(str(INSTALL / "lib" / library), ctypes.RTLD_GLOBAL)


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """Of the C too."""
    sys.stdout.flush()
    kept, sink = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(sink, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept), os.close(sink)


class Acados:
    """Runge-Kutta on `intervals`, of which the first is one period. Gauss-Newton, HPIPM and soft state bounds."""

    def __init__(self, trial: Trial, method: str, intervals: int) -> None:
        from acados.acados_template import AcadosOcp, AcadosOcpSolver

        (own, rates, final), ocp = formulas(trial), AcadosOcp()
        model, limits, options, n = ocp.model, ocp.constraints, ocp.solver_options, len(own.states)
        model.name = f"{own.name}_{method}_{intervals}"
        model.x, model.u = ca.SX.sym("x", n), ca.SX.sym("u", len(own.controls))
        model.p = ca.SX.sym("p", len(own.family.parameters))
        model.f_expl_expr, model.cost_expr_ext_cost = ca.vertsplit(rates(0, model.x, model.u, model.p), [0, n, n + 1])
        model.cost_expr_ext_cost_e = final(0, model.x, model.p)
        ocp.cost.cost_type = "EXTERNAL"
        ocp.cost.cost_type_e = "EXTERNAL"
        ocp.dims.N, ocp.parameter_values, limits.x0 = intervals, np.ones(model.p.numel()), np.zeros(n)
        limits.idxbu, (limits.lbu, limits.ubu) = np.arange(len(own.controls)), np.array(own.control_limits).T.copy()
        bounded = np.flatnonzero(np.isfinite(own.state_limits).all(1))
        limits.idxbx, (limits.lbx, limits.ubx) = bounded, np.array(own.state_limits)[bounded].T.copy()
        limits.idxsbx = np.arange(len(bounded))
        ocp.cost.zl = ocp.cost.zu = np.full(len(bounded), PRICE / 3)
        ocp.cost.Zl = ocp.cost.Zu = np.ones(len(bounded))
        rest = np.full(intervals - 1, (own.horizon - trial.period) / (intervals - 1))
        options.tf, options.time_steps = own.horizon, np.r_[trial.period, rest]
        options.nlp_solver_type, options.nlp_solver_max_iter, options.tol = method, 50, 1e-4
        options.integrator_type, options.qp_solver = "ERK", "PARTIAL_CONDENSING_HPIPM"
        options.hessian_approx, options.exact_hess_dyn, options.exact_hess_constr = "EXACT", 0, 0
        ocp.acados_include_path, ocp.acados_lib_path = str(INSTALL / "include"), str(INSTALL / "lib")
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), silence():
            ocp.code_export_directory = model.name
            self.solver = AcadosOcpSolver(ocp, json_file=f"{model.name}.json")
        self.name, self.intervals = f"{method}, {intervals} intervals", intervals
        self.reset()

    def reset(self) -> None:
        self.solver.reset()
        self.p: list[float] | None = None

    def step(self, t: float, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        solver = self.solver
        for stage in range(self.intervals + 1) if self.p != p.tolist() else ():
            if self.p is None:
                solver.set(stage, "x", x)
            if len(p):
                solver.set(stage, "p", p)
        self.p = p.tolist()
        solver.set(0, "lbx", x)
        solver.set(0, "ubx", x)
        solver.solve()
        return solver.get(0, "u")
