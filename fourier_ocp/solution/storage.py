"""The solution file: a NumPy .npz of plain arrays and one JSON header. docs/reference/formats.md describes it."""

import hashlib
import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.mesh import Mesh, phase_knots
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.surfaces import QUANTITIES, Surfaces
from fourier_ocp.errors import InputError
from fourier_ocp.files.archives import require_intact
from fourier_ocp.files.names import CONFIG, SOLUTION
from fourier_ocp.files.text import read_bytes
from fourier_ocp.graph.arrays import require_form
from fourier_ocp.problems.chain import Chain, Span
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.methods import END, METHODS
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.region import Region
from fourier_ocp.problems.stored import stored_problem
from fourier_ocp.problems.traced import MOST_NUMBERS, Traced
from fourier_ocp.solution import law_storage
from fourier_ocp.solution.record import require_record

FORMAT, VERSION = "fourier_ocp.solution", 3
SCALARS, GRAPH = ("horizon", "cost"), ("graph_nodes", "graph_numbers")
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError)
# In memory every patch has all functions. No array may take more bytes than this there.
MOST_PADDED = 2 * 10**9

Stored = tuple[Atlas, dict[str, Any], Law | None, Traced | None]


def json_ready(value: Any) -> Any:
    """JSON has no infinity or NaN, so they become null."""
    if isinstance(value, dict):
        return {key: json_ready(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _limits(values: list[float | None], absent: float) -> tuple[float, ...]:
    return tuple(absent if value is None else float(value) for value in values)


def _branch_header(branch: Surfaces) -> dict[str, Any]:
    mesh = branch.mesh
    knots = {"knot_shares": mesh.shares, "knot_offsets": mesh.offsets, "junctions": mesh.junctions, "held": mesh.held}
    return knots | {"time_period": mesh.period, "polish": branch.polish}


def _one_after_another(atlas: Atlas) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The header's patches, and one row of numbers for each quantity. A branch has only the functions it uses."""
    used = {branch: branch.used_functions for branch in atlas.branches}

    def entry(branch: Surfaces) -> dict[str, Any]:
        shapes = {name: [used[branch], *branch.coefficients[name].shape[1:]] for name in QUANTITIES}
        return _branch_header(branch) | {"shapes": shapes}

    patches = [
        {"low": region.low, "high": region.high, "branches": [entry(branch) for branch in patch]}
        for region, patch in zip(atlas.regions, atlas.patches, strict=True)
    ]
    return patches, {
        name: torch.cat([branch.coefficients[name][:count].flatten() for branch, count in used.items()]).cpu().numpy()
        for name in QUANTITIES
    }


def _pieces(name: str, joined: np.ndarray, branches: list[dict[str, Any]], functions: int) -> Iterator[np.ndarray]:
    """Each branch's array, with all `functions`. Version 2 has those side by side."""
    if "widths" in branches[0]:
        for piece in np.split(joined, np.cumsum([branch["widths"][name] for branch in branches])[:-1], -1):
            yield np.ascontiguousarray(piece.squeeze(1) if name in SCALARS else piece)
        return
    shapes = [branch["shapes"][name] for branch in branches]
    if 8 * functions * sum(abs(math.prod(shape[1:])) for shape in shapes) > MOST_PADDED:
        raise ValueError(f"its patches would take more than {MOST_PADDED / 1e9:g} GB")
    for piece, shape in zip(np.split(joined, np.cumsum([*map(math.prod, shapes)])[:-1]), shapes, strict=True):
        yield np.pad(piece.reshape(shape), [(0, functions - shape[0])] + [(0, 0)] * (len(shape) - 1))


def _digest(described: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    """An archive's own checksums are made anew when it is edited."""
    text = json.dumps({key: value for key, value in described.items() if key != "digest"}, sort_keys=True)
    return hashlib.sha256(
        text.encode() + arrays["graph_nodes"].tobytes() + arrays["graph_numbers"].tobytes()
    ).hexdigest()


def _traced(atlas: Atlas, record: dict[str, Any], described: dict[str, Any], archive: Any) -> Traced:
    arrays, family = {name: archive[name] for name in GRAPH}, atlas.family
    require_form(*arrays.values())
    if len(arrays["graph_numbers"]) > MOST_NUMBERS:
        raise ValueError("its graph is too large")
    if described["digest"] != _digest(described, arrays):
        raise ValueError("its graph has been changed")
    n = len(family.states)
    widths = {"t": 1, "s": n, "x": n, "u": len(atlas.saturation.low), "p": len(family.parameters)}
    traced = Traced.from_arrays(described, arrays["graph_nodes"], arrays["graph_numbers"], widths)
    try:
        model = Model(stored_problem(record["name"], family, traced))
    except ValueError as error:
        raise ValueError(f"its graph is of no problem: {str(error).rstrip('.')}") from error
    ends = sum(
        len(nodes) for name, nodes in traced.outputs.items() if METHODS[name].label and METHODS[name].place == END
    )
    if ("jump" in traced.outputs) != (family.chain is not None) or (family.chain and not _fits(family.chain, model)):
        raise ValueError("its graph is of other phases")
    ends = model.terminal_count if family.chain else ends
    if (model.family, list(model.controls), ends) != (
        family,
        record["controls"],
        atlas.branches[0].coefficients["terminal_multipliers"].shape[-1],
    ):
        raise ValueError("its graph is of another problem")
    return traced


def _fits(chain: Chain, model: Model) -> bool:
    counts = [len(model.own_names.get(name, ())) for name in ("terminal_inequalities", "terminal_constraints")]
    longest = [max(len(span.inequalities) for span in chain.spans), max(len(span.equalities) for span in chain.spans)]
    return counts == longest and model.horizon_limits == (len(chain), len(chain))


def _chain(header: dict[str, Any]) -> Chain:
    def span(entry: dict[str, Any]) -> Span:
        names = [tuple(entry[key]) for key in ("states", "controls", "inequalities", "equalities")]
        bounds = tuple((_limits([low], -math.inf)[0], _limits([high], math.inf)[0]) for low, high in entry["bounds"])
        guess, shortest, longest = _limits(entry["length"], math.inf)
        sound = all(isinstance(name, str) for own in ([entry["name"]], *names) for name in own)
        sound &= 0 <= shortest <= guess <= longest and 0 < guess < math.inf and all(a < b for a, b in bounds)
        if not (sound and len({*names[0], *names[1]}) == len(bounds) == len(names[0] + names[1])):
            raise ValueError(f"its phase {entry['name']!r} makes no sense")
        return Span(entry["name"], (guess, shortest, longest), names[0], names[1], bounds, names[2], names[3])

    chain = Chain(tuple(map(span, header["phases"]["spans"])), float(header["phases"]["start_time"]))
    own = [*chain.state_bounds], [*chain.control_bounds], [len(chain)] * 2
    if len(chain) < 2 or own != (header["states"], header["record"]["controls"], header["horizon_limits"]):
        raise ValueError("its phases do not fit its states and controls")
    return chain


def encode(atlas: Atlas, record: dict[str, Any], law: Law | None, traced: Traced | None = None) -> bytes:
    family, surfaces, saturation = atlas.family, atlas.branches[0], atlas.saturation
    header = {
        "format": FORMAT,
        "version": VERSION,
        "states": family.states,
        "parameters": family.parameters,
        "low": family.low,
        "high": family.high,
        "simplex": family.simplex,
        "free": family.free,
        "start_time": family.start_time,
        "axes": family.axes,
        "period": surfaces.basis.period,
        "simplex_axes": surfaces.basis.simplex_axes,
        "horizon_limits": surfaces.horizon_limits,
        "control_low": saturation.low,
        "control_high": saturation.high,
        "control_width": saturation.width,
        "record": record,
    }
    if family.chain is not None:
        header["phases"] = asdict(family.chain)
    if (is_part := isinstance(surfaces.basis.family, Region)) or len(atlas.branches) > 1:
        header["whole"] = not is_part
        header["patches"], arrays = _one_after_another(atlas)
    else:
        header |= _branch_header(surfaces)
        arrays = {name: tensor.cpu().numpy() for name, tensor in surfaces.coefficients.items()}
    if traced is not None:
        described, arrays["graph_nodes"], arrays["graph_numbers"] = traced.as_arrays()
        header["graph"] = json_ready(described) | {"digest": _digest(json_ready(described), arrays)}
    text = np.frombuffer(json.dumps(json_ready(header), allow_nan=False).encode(), np.uint8)
    file = io.BytesIO()
    arrays |= {"indices": surfaces.basis.indices.numpy(), "cost_indices": surfaces.cost_basis.indices.numpy()}
    arrays |= {} if law is None else law_storage.law_arrays(law)
    np.savez(file, header=text, **arrays)
    return file.getvalue()


def read(path: Path) -> Stored:
    if path.is_dir():
        if not (path / SOLUTION).is_file():
            unfinished = f" Its run has not finished: continue it with resume={path}." * (path / CONFIG).exists()
            raise InputError(f"The folder {path} holds no {SOLUTION}.{unfinished}")
        path = path / SOLUTION
    elif not path.exists():
        raise InputError(f"There is no solution or run folder at {path}.")
    return decode(read_bytes(path), str(path))


def require_version(found: Any, newest: int, label: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{label} is damaged: its format version is {found!r}.")
    if found > newest:
        raise InputError(
            f"{label} has format version {found}, from a newer fourier_ocp; this one reads up to {newest}. Upgrade it."
        )


def decode(data: bytes, label: str, finished: bool = True) -> Stored:
    """An earlier checkpoint holds answers that are not `finished`, whose records lack the run's own figures."""
    foreign = InputError(f"{label} is not a fourier_ocp solution.")
    if not data.startswith(b"PK"):
        raise foreign
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            require_intact(archive.zip, len(data))
            if "header" not in archive:
                raise foreign
            header = json.loads(archive["header"].tobytes())
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise foreign
            require_version(header["version"], VERSION, label)
            arrays = {name: archive[name] for name in ("indices", "cost_indices", *QUANTITIES) if name in archive}
            atlas, record = _atlas(header, arrays), header["record"]
            if finished:
                require_record(record, atlas)
            # These refuse functions that do not build on each other.
            _ = atlas.branches[0].basis.steps, atlas.branches[0].cost_basis.steps
            has_law = "law_functions" in record["metrics"] or law_storage.NAMES[0] in archive
            law = law_storage.read_law(atlas, archive) if has_law else None
            return atlas, record, law, _traced(atlas, record, header["graph"], archive) if "graph" in header else None
    except InputError:
        raise
    except (*DAMAGE, NotImplementedError, MemoryError, AttributeError, OverflowError) as error:
        cause = f"it lacks `{error.args[0]}`" if isinstance(error, KeyError) else error
        raise InputError(f"{label} is damaged ({cause}). Restore it from a copy, or train again.") from error


def _mesh(header: dict[str, Any]) -> Mesh:
    shares, offsets = (_limits(header[key], math.nan) for key in ("knot_shares", "knot_offsets"))
    junctions, held = tuple(header.get("junctions", ())), tuple(map(tuple, header.get("held", ())))
    mesh = Mesh(shares, offsets, _limits([header["time_period"]], math.inf)[0], junctions, held)
    times = np.array(offsets) + np.array(shares) * (2 * mesh.last_pin or 1)
    ends = (shares[0], shares[-1], offsets[0], offsets[-1]) == (0, 1, 0, 0) and len(shares) == len(offsets)
    arcs = sorted({*junctions} & {*range(1, len(mesh))}) == list(junctions) and len(held) in (0, len(mesh))
    if not (ends and arcs and (np.diff(times) > 0).all() and mesh.period > 1):
        raise ValueError("its knots do not divide the horizon")
    return mesh


def _atlas(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Atlas:
    low, high = _limits(header["low"], math.nan), _limits(header["high"], math.nan)
    free = tuple((int(i), *_limits([a], -math.inf), *_limits([b], math.inf)) for i, a, b in header.get("free", ()))
    names, start = (tuple(header["states"]), tuple(header["parameters"])), float(header.get("start_time", 0))
    chain = _chain(header) if "phases" in header else None
    family = Family(*names, low, high, bool(header["simplex"]), free, start, chain)  # type: ignore[arg-type]
    if "patches" not in header:
        return Atlas.of(_surfaces(family, header, arrays))
    branches = [branch for patch in header["patches"] for branch in patch["branches"]]

    def surfaces_of(patch: dict[str, Any]) -> Iterator[Surfaces]:
        region = Region.of(family, _limits(patch["low"], math.nan), _limits(patch["high"], math.nan))
        if not min(region.widths) > 0:
            raise ValueError("a patch is empty")
        for branch in patch["branches"]:
            yield _surfaces(
                family if header.get("whole") else region,
                header | branch,
                arrays | {name: next(left[name]) for name in QUANTITIES},
            )

    left = {name: _pieces(name, arrays[name], branches, len(arrays["indices"])) for name in QUANTITIES}
    atlas = Atlas(family, tuple(tuple(surfaces_of(patch)) for patch in header["patches"]))
    if any(len({branch.polish > 0 for branch in patch}) > 1 for patch in atlas.patches):
        raise ValueError("only some branches of a patch are polished")
    # Building the tree also finds patches that overlap.
    if len(atlas.tree.cuts) != 2 * len(header["record"]["patch_errors"]) - 1:
        raise ValueError("its patches do not fit their errors")
    return atlas


def _surfaces(family: Family, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Surfaces:
    low, high, free = family.low, family.high, family.free
    indices, cost_indices = arrays.pop("indices"), arrays.pop("cost_indices")
    arrays = dict.fromkeys(("choice", "shifts"), np.zeros((len(indices), 0))) | arrays
    period, simplex_axes = float(header["period"]), int(header["simplex_axes"])
    mesh = Mesh(period=period) if header["version"] == 1 else _mesh(header)
    phase_knots(mesh, family.phases)
    functions, controls = len(indices), len(header["record"]["controls"])
    size, drive_size = (
        max(arrays[name].shape[-1] // len(mesh), 1 + (name == "state")) * len(mesh) for name in ("state", "drive")
    )
    shapes = {
        "state": (functions, len(family.states), size),
        "costate": (functions, len(family.states), size),
        "drive": (functions, controls, drive_size),
        "horizon": (functions,),
        "choice": (functions, len(free)),
        "shifts": (functions, len(mesh) + 1 if mesh.junctions else 0),
        "cost": (len(cost_indices),),
        "terminal_multipliers": (functions, arrays["terminal_multipliers"].shape[-1]),
    }
    saturation = Saturation(
        _limits(header["control_low"], -math.inf),
        _limits(header["control_high"], math.inf),
        _limits(header["control_width"], math.nan),
    )
    sound = (
        all(arrays[name].shape == shape and arrays[name].dtype == np.float64 for name, shape in shapes.items())
        and all(np.isfinite(values).all() for values in (*arrays.values(), np.array(low + high + saturation.width)))
        and len(low) == len(high) == len(family.names)
        and len(saturation.low) == len(saturation.high) == len(saturation.width) == controls
        and all(
            table.dtype == np.int64
            and table.shape[1:] == (len(family.axes),)
            and ((table >= 0) & (table < len(table))).all()
            for table in (indices, cost_indices)
        )
        and all(column >= 0 and low[column] == high[column] for column in family.free_columns)
        and period > 1
        and 0 <= (polish := float(header.get("polish", 0))) < math.inf
        and simplex_axes in (0, family.simplex * (family.given - 1))
    )
    if not sound:
        raise ValueError("its arrays do not fit its header")
    first, last = _limits(header["horizon_limits"], math.inf)
    coefficients = {name: torch.from_numpy(array) for name, array in arrays.items()}
    basis, cost_basis = (
        FamilyBasis(family, torch.from_numpy(table), period, simplex_axes) for table in (indices, cost_indices)
    )
    return Surfaces(basis, coefficients, cost_basis, mesh, saturation, (first, last), polish)
