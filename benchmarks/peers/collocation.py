"""The game as people solve it today: Radau collocation in CasADi, one initial state at a time."""

import time
from collections.abc import Callable

import casadi as ca
import numpy as np

from benchmarks.peers.radau import Mesh
from fourier_ocp.problems.game import CirculantGame, payoff_matrices

# Looser tolerances than the default save iterations, and still leave the mesh as the limit on the gap.
OPTIONS = {
    "ipopt": {
        "ipopt": {
            "print_level": 0, "sb": "yes", "tol": 1e-6, "warm_start_init_point": "yes", "mu_init": 1e-7,
            "min_refinement_steps": 0, "fast_step_computation": "yes",
        }
    },
    "fatrop": {"structure_detection": "auto", "fatrop": {"print_level": 0, "tol": 1e-6, "mu_init": 1e-7}},
}  # fmt: skip


class Collocation:
    """Built once. The unknowns are in stage order, as Fatrop needs. The bound γ ≥ −1 is inactive, and is left out."""

    def __init__(self, game: CirculantGame, mesh: Mesh, solver: str) -> None:
        self.mesh, self.name = mesh, f"{solver}, {mesh.intervals} × degree {mesh.degree}"
        n, degree = len(game.states), mesh.degree
        L, M = (ca.sparsify(ca.DM(matrix.numpy())) for matrix in payoff_matrices(n))
        x0 = ca.SX.sym("x0", n)
        staged = solver == "fatrop"
        start = ca.SX.sym("start", n) if staged else x0
        unknowns, constraints, cost, controls = [start] * staged, [], 0, []
        for interval in range(mesh.intervals):
            x, gamma = ca.SX.sym("x", n, degree), ca.SX.sym("gamma", degree)
            won = M @ x
            rates = x * (L @ x + ca.repmat(gamma.T, n) * (won - ca.repmat(ca.sum1(x * won), n)))
            defects = ca.vec(ca.horzcat(start, x) @ mesh.differentiation - game.T * rates)
            cost += game.T / 2 * (ca.sum1((x - 1 / n) ** 2) + game.r * gamma.T**2) @ mesh.weights
            unknowns += [ca.vec(x), gamma]
            controls.append(gamma)
            following = ca.SX.sym("start", n) if staged else x[:, -1]
            if staged:
                unknowns.append(following)
                constraints += [following - x[:, -1], *[start - x0] * (interval == 0)]
            constraints.append(defects)
            start = following
        variables, equalities = ca.vcat(unknowns), ca.vcat(constraints)
        options = OPTIONS[solver] | {"print_time": False, "equality": [True] * equalities.numel()}
        self._solver = ca.nlpsol("peer", solver, {"x": variables, "p": x0, "f": cost, "g": equalities}, options)
        self._controls = np.array(ca.jacobian(ca.vcat(controls), variables).sparsity().get_col())
        self._first = np.full(variables.numel(), 1 / n)
        self._first[self._controls] = 0

    def solve(self, members: np.ndarray) -> tuple[np.ndarray, float]:
        """The controls at the nodes [members, nodes], and the seconds taken. Each starts from its nearest neighbour."""
        order = np.argsort(np.linalg.norm(members - members.mean(0), axis=1))
        distances = np.linalg.norm(members[order, None] - members[order], axis=-1)
        nearest = [int(distances[row, :row].argmin()) if row else 0 for row in range(len(order))]
        results: list[dict[str, ca.DM]] = []
        started = time.perf_counter()
        for row, donor in zip(order, nearest, strict=True):
            warm = {"x0": results[donor]["x"], "lam_g0": results[donor]["lam_g"]} if results else {"x0": self._first}
            results.append(self._solver(p=members[row], lbg=0, ubg=0, **warm))
        seconds = time.perf_counter() - started
        controls = np.empty((len(members), self.mesh.size))
        controls[order] = [result["x"].full()[self._controls, 0] for result in results]
        return controls, seconds

    def control_function(self, controls: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda fractions: controls @ self.mesh.interpolation(fractions)
