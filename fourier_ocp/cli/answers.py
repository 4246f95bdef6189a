"""A solution's answers for a file of members, as a table with one row for each member and time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.timeline import Timeline
from fourier_ocp.errors import InputError
from fourier_ocp.files.atomic import Target
from fourier_ocp.files.output import write_numbers
from fourier_ocp.files.points import read_points
from fourier_ocp.problems.inputs import require_meaningful, warn_outside
from fourier_ocp.solution.queries import timed_fractions
from fourier_ocp.solution.solution import Solution, polished_queries
from fourier_ocp.verify.described import warn_first_guess

# About this many numbers are in memory at a time, besides the members themselves.
CHUNK_NUMBERS = 200_000


def write_answers(solution: Solution, points: Path, times: int | Sequence[float], out: Target) -> int:
    """`times` lists physical times, or counts even ones over each member's horizon. Returns the number of members."""
    family, atlas, chain = solution.family, solution.atlas, solution.atlas.family.chain
    given = read_points(points, family)
    members = torch.from_numpy(given.members)
    try:
        outside = require_meaningful(family, members, noun="Data row", first=1)
    except InputError as error:
        raise InputError(f"{points}: {error}") from None
    warn_outside(family, members, outside)
    members, polished = atlas.family.from_outer(members), polished_queries(solution, members.device)
    warn_first_guess(solution, polished=polished is not None)
    count = times if isinstance(times, int) else len(times)
    header = ["row", *(f"{name}_0" for name in family.states), *family.parameters, "t", *solution.controls]
    header += [*solution.states, "cost", "horizon", "extrapolated", *["phase"] * bool(chain), *given.other_headings]
    # A problem, or the file, may use one of the fixed headings as a name.
    for place in range(len(header)):
        while header[place] in header[:place]:
            header[place] += "_"
    size = max(1, CHUNK_NUMBERS // max(count * len(header), len(atlas.branches[0].cost_basis) // 4))

    def table(rows: Tensor) -> tuple[np.ndarray, list[list[str]]]:
        curves = polished.curves(members[rows], first=int(rows[0]) + 1) if polished else atlas.curves(members[rows])
        timeline = Timeline(atlas.family, curves)
        horizon = timeline.horizon[:, None]
        if isinstance(times, int):
            shares = torch.linspace(0, 1, times, dtype=torch.float64)
            t, fractions = family.start_time + horizon * shares, timeline.fractions(shares)
        else:
            t = horizon.new_tensor(times).expand(len(rows), -1)
            fractions = timed_fractions(timeline, times, atlas.free)[0]
        before = torch.cat([rows[:, None] + 1, curves.members[:, atlas.family.outer_columns]], 1)
        after = torch.cat([curves.cost[:, None], horizon], 1)
        before, after = (part[:, None].expand(-1, count, -1) for part in (before, after))
        unsure = (outside[rows] | curves.cost.isinf())[:, None] | (t > family.start_time + horizon * (1 + 1e-9))
        parts = [before, t[..., None], *(timeline.read(name, fractions) for name in ("control", "state"))]
        parts += [after, unsure[..., None]] + ([(fractions * len(chain)).floor()[..., None] + 1] if chain else [])
        return torch.cat(parts, -1).numpy(), given.others[int(rows[0]) : int(rows[-1]) + 1]

    write_numbers(out, header, map(table, torch.arange(len(members)).split(size)))
    return len(members)
