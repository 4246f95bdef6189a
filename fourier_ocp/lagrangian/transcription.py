"""A member's problem on a mesh, as finitely many unknowns and equations.

A segment of length h starts at the state a, has the states X at its Radau nodes, the last of which is its end b, and
the controls' coefficients C. Its unknowns are z = [X without b, C, b, B, a]. The border B holds all else that is free:
the horizon, how far each choice is from its guess, and each junction's shift. Neighbours hold equal copies of what they
share. States are counted from the member's initial state, so a free start moves them all, and every segment knows it.
The rows c = 0 are

    X − a − h·A·f(X, C, B)   the dynamics, in integral form
    q(X, C, B)               the path equalities, at as many points as a control has coefficients
    g(X, C, B) + s           the path inequalities at the start and the nodes, with slacks s ≥ 0
    e(b, B) + s, e(b, B)     the inequalities and the equalities at the end; idle on every segment but the last

With several phases, each has those end rows on its own last segment. On its first, the rows of the dynamics have the
jump J(a) in place of a. It enters as a *kick* in the rates, A⁻¹·1·(J(a) − a), which A turns into the same change at
every node. A Free length has its own stretch at each node in place of J(a), and so may be any constant.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh, nearest_gaps, phase_knots
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.segment import Grid, over_points, segment_rule
from fourier_ocp.lagrangian.iterate import Iterate, each
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.modes import ordinary
from fourier_ocp.problems.model import Model

# A defect is penalised as a rate, so that a finer mesh is no softer, up to this many segments to the horizon.
STIFFEST = 1e3
ROUNDING = 2 * torch.finfo(torch.float64).eps


# Those of a problem's methods that it has, on the mesh. The first two are multiplied by their segment's length.
#   rate            [members, segments, nodes, states]
#   running_cost    [members, segments, nodes]
#   equalities      [members, segments, nodes, path equalities]
#   path            [members, segments, points, path constraints]
#   terminal_cost   [members, phases]
#   terminal        [members, phases, slots at the end]
Terms = dict[str, Tensor]


def _anchors(model: Model, mesh: Mesh) -> tuple[list[int], np.ndarray]:
    """The ends, the junctions and the knots at breaks; and [junctions, knots]: how the knots between them follow."""
    times = np.array(mesh.offsets) + np.array(mesh.shares) * max(model.horizon, 1.5 * mesh.last_pin)
    fixed = np.array(mesh.offsets) + np.array(mesh.shares) * (math.pi if model.free else 1) * model.horizon
    at_breaks = np.flatnonzero(nearest_gaps(fixed, model.breaks) < 1e-12 * model.horizon).tolist()
    anchors = sorted({0, len(mesh), *mesh.junctions, *at_breaks}) if mesh.junctions else []
    moves = [np.interp(times, times[anchors], np.equal(anchors, knot)) for knot in mesh.junctions]
    return anchors, np.reshape(moves, (-1, len(times)))


class Transcription:
    @ordinary()
    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid, self.mesh = model, grid, grid.mesh
        self.rule = segment_rule(grid.M, grid.M_cos, grid.mesh.period, model.device)
        self.radau = self.rule.radau
        n, m, K, P = len(model.states), len(model.controls), self.radau.count, self.rule.size
        self.segments, self.states, self.controls = len(grid.mesh), n, m
        self.interior = (K - 1) * n + P * m
        self.junctions = len(grid.mesh.junctions)
        self.choices = slice(model.free, model.free + len(model.family.free))
        self.shared = self.choices.stop + self.junctions
        self.unknowns = self.interior + 2 * n + self.shared
        self.coefficients = slice((K - 1) * n, self.interior)
        self.dynamics_rows = slice(0, K * n)
        self.equality_rows = slice(K * n, K * n + P * model.equality_count)
        self.path_rows = slice(self.equality_rows.stop, self.equality_rows.stop + (K + 1) * model.path_count)
        self.rows = self.path_rows.stop + model.end_slots
        self.end_rows = slice(self.path_rows.stop, self.rows)
        self.slack_rows = slice(self.path_rows.start, self.path_rows.stop + model.end_inequality_slots)
        knots = phase_knots(grid.mesh, model.phases)
        self.firsts, self.lasts = knots[:-1], [knot - 1 for knot in knots[1:]]
        # Of each constraint at an end, among a member's rows.
        self.end_places = [self.lasts[end.phase] * self.rows + self.end_rows.start + end.slot for end in model.ends]
        # The points of several phases also read their segment's start.
        self.starts = n * (model.phases > 1)

        identity = torch.eye(self.unknowns, dtype=torch.float64, device=model.device)
        self._widths = [(K - 1) * n, P * m, n, self.shared, n]
        inner, coefficients, end, border, start = self.parts(identity, 0)
        columns = model.tensor([-1] * model.free + model.family.free_columns + [-1] * self.junctions)
        self.moves_start = (columns[:, None] == torch.arange(n, device=model.device)).double()  # [border, states]
        # Each of these picks something from z, along its last axis.
        self.pick_states = torch.cat([start, inner, end]).view(K + 1, n, -1) + self.moves_start.T @ border
        self.pick_coefficients, self.pick_border = coefficients.view(P, m, self.unknowns), border
        controls = torch.tensordot(self.rule.values, self.pick_coefficients, 1)
        # Only path constraints are read at a segment's start.
        first = 0 if model.path_count else 1
        everywhere = (part.expand(K + 1, -1, -1) for part in (border, self.pick_states[0, : self.starts]))
        self.pick = torch.cat([self.pick_states, controls, *everywhere], 1)[first:]
        self.pick_changes = (self.pick_states[1:] - self.pick_states[0]).flatten(0, 1)
        self.to_variables = self.pick.transpose(0, 1).flatten(0, 1)
        self._idle = identity.new_zeros(self.segments, model.end_slots)
        self._idle[:, : model.end_inequality_slots] = -1
        self._last_segments = torch.tensor(self.lasts, device=model.device)
        self.marks = self._marks()

        # From the path equalities at the nodes to their rows.
        collocation = identity.new_zeros(P, model.equality_count, K, model.equality_count)
        for index, on_states in enumerate(model.equalities_on_states):
            collocation[:, index, :, index] = self.rule.collocation(on_states)
        self.collocation = collocation.flatten(2).flatten(0, 1)

        self._place_in_time(first)
        lengths = self.length_shares + self.length_offsets / max(model.horizon, 1.5 * grid.mesh.last_pin)
        self.row_weights = torch.ones(self.segments, self.rows, dtype=torch.float64, device=model.device)
        self.row_weights[:, self.dynamics_rows] = (1 / lengths.abs()).clamp(max=STIFFEST) / K
        self.row_weights[:, self.equality_rows.start : self.path_rows.stop] = 1 / K
        self.point_weight = 1 / (self.segments * K)

    def _marks(self) -> Tensor:
        """[4, segments, points]: the kick; the same where the length is Free; a phase's first point; and its last."""
        chain, integration = self.model.chain, self.radau.integration
        marks = integration.new_zeros(0 if chain is None else 4, self.segments, self.radau.count + 1)
        if chain is not None:
            kick = torch.linalg.solve(integration, torch.ones_like(integration[0]))
            marks[0, self.firsts[1:], 1:], marks[2, self.firsts[1:], 0], marks[3, self.lasts, -1] = kick, 1, 1
            marks[1, [first for first, span in zip(self.firsts, chain.spans, strict=True) if span.free], 1:] = kick
        return marks

    def _place_in_time(self, first: int) -> None:
        """The lengths, and the times of the points from the `first` on."""
        model, grid = self.model, self.grid
        shares, offsets = model.tensor([grid.mesh.shares, grid.mesh.offsets])
        self.length_shares, self.length_offsets = shares.diff()[:, None], offsets.diff()[:, None]
        points = self.radau.points
        self.time_shares = (
            shares[:-1, None] + self.length_shares * points + model.inset * (1 - 2 * points) * (points % 1 == 0)
        )
        self.time_offsets = offsets[:-1, None] + self.length_offsets * points
        self._times = self.time_offsets[:, first:], self.time_shares[:, first:]
        self._fixed_times = self._times[0] + self._times[1] * model.horizon
        self._fixed_lengths = self.length_offsets + self.length_shares * model.horizon
        self.anchors, moves = _anchors(model, grid.mesh)
        self.moves = model.tensor(moves)
        # [segments, points, junctions] and [segments, 1, junctions]: what a shift adds to the times and the lengths.
        self.length_moves = self.moves.T.diff(dim=0)[:, None]
        self.time_moves = self.moves.T[:-1, None] + self.length_moves * points[:, None]

    def parts(self, unknowns: Tensor, axis: int = -1) -> tuple[Tensor, ...]:
        """X without b, C, b, B and a."""
        return unknowns.split_with_sizes(self._widths, axis)

    def border(self, unknowns: Tensor) -> Tensor:
        return self.parts(unknowns[:, 0])[3]

    def border_of(self, horizon: Tensor, offsets: Tensor, shifts: Tensor) -> Tensor:
        return torch.cat([*[horizon[:, None]] * self.model.free, offsets, shifts], 1)

    def offsets(self, unknowns: Tensor) -> Tensor:
        """[members, choices]: from their guesses."""
        return self.border(unknowns)[:, self.choices]

    def shifts(self, unknowns: Tensor) -> Tensor:
        """[members, junctions], as times."""
        return self.border(unknowns)[:, self.choices.stop :]

    def horizon(self, unknowns: Tensor) -> Tensor:
        if self.model.free:
            return self.border(unknowns)[:, 0]
        return unknowns.new_full((len(unknowns),), self.model.horizon)

    def shifts_of(self, curves: Curves, times: Tensor | None = None) -> Tensor:
        """[members, junctions]: those that put the junctions at `times`, or where `curves` have as many."""
        if not self.junctions or (times is None and len(curves.mesh.junctions) != self.junctions):
            return curves.members.new_zeros(len(curves), self.junctions)
        own = self.mesh.fractions(curves.horizon)[..., list(self.mesh.junctions)]
        return (curves.junction_times if times is None else times) - own * curves.horizon[:, None]

    def node_fractions(self, horizon: Tensor, shifts: Tensor) -> Tensor:
        """[segments·points], or one such row for each member."""
        shares = self.time_shares.flatten()
        if not (self.mesh.last_pin or self.junctions):
            return shares
        return shares + (self.time_offsets.flatten() + shifts @ self.time_moves.flatten(0, 1).T) / horizon[:, None]

    def pack(self, changes: Tensor, coefficients: Tensor, border: Tensor) -> Tensor:
        """z from the states at the nodes [members, segments, nodes, states], C likewise, and B [members, border]."""
        ends = changes[:, :, -1]
        parts = [changes[:, :, :-1].flatten(2), coefficients.flatten(2), ends]
        parts.append(border[:, None].expand(-1, self.segments, -1))
        return torch.cat([*parts, pad(ends[:, :-1], (0, 0, 1, 0))], -1)

    def changes(self, unknowns: Tensor) -> Tensor:
        """The states less their initial values: [members, segments, points, states]."""
        inner, _, end, _, start = self.parts(unknowns)
        return torch.cat([start, inner, end], -1).unflatten(-1, (-1, self.states))

    def control_coefficients(self, unknowns: Tensor) -> Tensor:
        return unknowns[..., self.coefficients].unflatten(-1, (self.rule.size, self.controls))

    def origin(self, members: Tensor) -> Tensor:
        """[members, variables]: what x, u and B are counted from."""
        origin = pad(members[:, : self.states], (0, self.controls + self.model.free))
        origin = torch.cat([origin, self.model.family.choices(members)], 1) if self.model.family.free else origin
        return pad(origin, (0, self.junctions)) if self.junctions else origin

    def variables(self, members: Tensor, unknowns: Tensor) -> Tensor:
        """x, u, B and any a: [variables, members, segments, points]. With each in one piece, torch can vectorise."""
        (count, segments, size), (points, d, _) = unknowns.shape, self.pick.shape
        # With the members last, the product measures faster.
        values = torch.mm(self.to_variables, unknowns.reshape(-1, size).T).view(d, points, count, segments)
        origin = (
            torch.cat([self.origin(members), members[:, : self.starts]], 1) if self.starts else self.origin(members)
        )
        return values.add_(origin.T.reshape(d, 1, count, 1)).permute(0, 2, 3, 1).contiguous()

    def terms(self, members: Tensor, variables: Tensor) -> Terms:
        model, K, shape, terms = self.model, self.radau.count, variables.shape[1:], {}
        x, u, border, start = variables.split_with_sizes([self.states, self.controls, self.shared, self.starts])
        x, u, columns = x.permute(1, 2, 3, 0), u.permute(1, 2, 3, 0), members[:, None, None]
        if self.shared:
            border = border.permute(1, 2, 3, 0)
            columns = model.family.with_choices(columns, border[..., self.choices])
        if model.free:
            horizon = border[..., 0]
            t = torch.addcmul(*self._times, horizon)
            length = torch.addcmul(self.length_offsets, self.length_shares, horizon)
        else:
            t, length = self._fixed_times.expand(shape).contiguous(), self._fixed_lengths
        if self.junctions:
            shifts = border[..., self.choices.stop :]
            t = t + (shifts * self.time_moves[:, -t.shape[2] :]).sum(-1)
            length = length + (shifts * self.length_moves).sum(-1)
        p = columns[..., self.states :].expand(*shape, -1)
        jumps = self._jumps(t, start.permute(1, 2, 3, 0), p) if self.starts else None
        if model.path_count:
            terms["path"] = model.path_constraints(
                t, x if jumps is None else x + self.marks[2, ..., None] * jumps, u, p
            )
            t, x, u, p, length = (
                part[..., -K:, :] if part.dim() == 4 else part[..., -K:] for part in (t, x, u, p, length)
            )
        terms["rate"] = model.dynamics(t, x, u, p) * length.unsqueeze(-1)
        if jumps is not None:
            terms["rate"] = terms["rate"] + self._kicks(x, jumps[:, :, -K:])
        if "running_cost" in model.methods:
            terms["running_cost"] = model.running_cost(t, x, u, p) * length
        if model.equality_count:
            terms["equalities"] = model.path_equalities(t, x, u, p)
        if model.terminal_count or "terminal_cost" in model.methods:
            lasts = self._last_segments
            end = horizon[:, -1:, -1] if model.free else x.new_full((len(x), 1), model.horizon)
            end, x = t[:, lasts, -1] if self.starts else end, x[:, lasts, -1]
            x0, p = model.split(columns.expand(-1, self.segments, -1, -1)[:, lasts, -1])
            if "terminal_cost" in model.methods:
                terms["terminal_cost"] = model.phase_cost(end, x, p)
            if model.terminal_count:
                terms["terminal"] = model.phase_constraints(end, x0, x, p)
        return terms

    def _jumps(self, t: Tensor, start: Tensor, p: Tensor) -> Tensor:
        """J(a) − a at each point, which is 0 but on the first segment of a later phase."""
        firsts = self._last_segments[:-1] + 1
        own = self.model.jump(t[:, firsts] - 1, start[:, firsts], p[:, firsts]) - start[:, firsts]
        return torch.zeros_like(start).index_copy(1, firsts, own)

    def _kicks(self, x: Tensor, jumps: Tensor) -> Tensor:
        chain, (kick, freeing) = self.model.chain, self.marks[:2, :, 1:, None]
        assert chain is not None
        return kick * jumps + freeing * (x - 1) * (torch.arange(self.states, device=x.device) == chain.stretch)

    def combine(self, unknowns: Tensor, terms: Terms) -> tuple[Tensor, Tensor]:
        """The cost, and the rows without their slacks."""
        integrals = over_points(self.radau.integration, terms["rate"])
        inner, _, end, _, start = self.parts(unknowns)
        rows = [torch.cat([inner, end], -1).view(integrals.shape).sub_(start.unsqueeze(2)).sub_(integrals).flatten(2)]
        if "equalities" in terms:
            rows.append(terms["equalities"].flatten(2) @ self.collocation.T)
        if "path" in terms:
            rows.append(terms["path"].flatten(2))
        if "terminal" in terms:
            rows.append(self._idle.expand(len(unknowns), -1, -1).index_copy(1, self._last_segments, terms["terminal"]))
        if "running_cost" in terms:
            cost = (terms["running_cost"] @ self.radau.weights).sum(1)
        else:
            cost = unknowns.new_zeros(len(unknowns))
        if "terminal_cost" in terms:
            cost = cost + terms["terminal_cost"].sum(1)
        return cost, rows[0] if len(rows) == 1 else torch.cat(rows, -1)

    def evaluate(self, members: Tensor, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        return self.combine(unknowns, self.terms(members, self.variables(members, unknowns)))

    def on_slack_rows(self, values: Tensor) -> Tensor:
        """[..., slacks] -> [..., rows], with zeros elsewhere."""
        return pad(values, (self.slack_rows.start, self.rows - self.slack_rows.stop))

    def stiffness(self, iterate: Iterate, rows: Tensor | slice = slice(None)) -> Tensor:
        """D [members, segments, rows]: the Lagrangian holds ½·D·c²."""
        return each((iterate.penalty * iterate.cost_size)[rows]) * self.row_weights / iterate.row_sizes[rows].square()

    def costates(self, multipliers: Tensor) -> Tensor:
        """At the start and the nodes: [members, segments, points, states]."""
        dynamics = multipliers[..., self.dynamics_rows].unflatten(-1, (-1, self.states))
        return over_points(self.radau.to_costates, dynamics)

    def to_series(self, values: Tensor, matrix: Tensor) -> Tensor:
        return over_points(matrix, values).permute(0, 3, 1, 2).flatten(2)

    def _after_jumps(self, members: Tensor, changes: Tensor) -> Tensor:
        """`changes`, with each phase's true start."""
        if (chain := self.model.chain) is None:
            return changes
        (x0, p), changes = (part[:, None] for part in self.model.split(members)), changes.clone()
        before = changes[:, self.firsts[1:], 0] + x0
        t = self.model.tensor(range(len(chain) - 1)).expand(before.shape[:2]) + 0.5
        changes[:, self.firsts[1:], 0] = self.model.jump(t, before, p.expand(*t.shape, -1)) - x0
        if free := [first for first, span in zip(self.firsts, chain.spans, strict=True) if span.free]:
            changes[:, free, 0, chain.stretch] = changes[:, free, 1, chain.stretch]
        return changes

    def curves(self, iterate: Iterate) -> Curves:
        matrix, family = self.radau.to_series(self.mesh.period), self.model.family
        members = family.with_choices(iterate.members, family.choices(iterate.members) + self.offsets(iterate.unknowns))
        state = self.to_series(self._after_jumps(members, self.changes(iterate.unknowns)), matrix)
        state[..., :: len(matrix)] += members[:, : self.states, None]
        return Curves(
            members,
            state,
            self.to_series(self.control_coefficients(iterate.unknowns), self.rule.mixing),
            self.to_series(self.costates(iterate.estimate), matrix),
            iterate.estimate.flatten(1)[:, self.end_places],
            self.horizon(iterate.unknowns).clone(),
            iterate.optimal_cost,
            self.mesh,
            Saturation.plain(self.model.control_limits),
            self.shifts(iterate.unknowns) @ self.moves / self.horizon(iterate.unknowns)[:, None]
            if self.junctions
            else None,
        )

    def start(
        self, curves: Curves, scales: Scales, penalty: float, barrier: float, junctions: Tensor | None = None
    ) -> Iterate:
        """An iterate at `curves`, which may have any other mesh. It may still lie outside the bounds."""
        count, n, K, P = len(curves), self.states, self.radau.count, self.rule.size
        horizon, shifts = curves.horizon.clamp(min=1.01 * self.mesh.last_pin), self.shifts_of(curves, junctions)
        x, u, costate = (
            part.unflatten(1, (self.segments, K + 1))[:, :, 1:]
            for part in curves.at(self.node_fractions(horizon, shifts))
        )
        members = self.model.family.with_guesses(curves.members)
        border = self.border_of(horizon, self.model.family.choices(curves.members - members), shifts)
        unknowns = self.pack(x - curves.members[:, None, None, :n], over_points(self.rule.projection, u), border)
        multipliers = pad(over_points(self.radau.to_multipliers, costate).flatten(2), (0, self.rows - K * n))
        multipliers.view(count, self.segments * self.rows)[:, self.end_places] = curves.terminal_multipliers
        sizes = self.pack(
            scales.state.expand(count, self.segments, K, n),
            scales.control.expand_as(u[:, :, :P]),
            self.border_of(horizon, scales.choice.expand(count, -1), horizon[:, None].expand_as(shifts)),
        )
        sizes[..., -n:] = scales.state

        def full(value: float, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.full((count, *shape), value, dtype=dtype, device=unknowns.device)

        return Iterate(
            members=members.clone(),
            unknowns=unknowns,
            slacks=full(0, self.segments, self.slack_rows.stop - self.slack_rows.start),
            multipliers=multipliers,
            estimate=multipliers.clone(),
            duals=full(0, self.segments, 0),
            sizes=sizes[:, :1].clone(),
            row_sizes=torch.zeros_like(multipliers),
            cost_size=scales.cost.expand(count).clone(),
            rounding=(ROUNDING * curves.members[:, :n].abs() / scales.state).amax(1),
            penalty=full(penalty),
            barrier=full(barrier),
            residuals=torch.zeros_like(multipliers),
            cost=full(0),
            gain=full(math.inf),
            shift=full(0),
            damping=full(0),
            steps=full(0, dtype=torch.int64),
            inner_steps=full(0, dtype=torch.int64),
            bent_steps=full(0, dtype=torch.int64),
            violation=full(math.inf),
            setbacks=full(0, dtype=torch.int64),
            outcome=full(0, dtype=torch.int64),
        )
