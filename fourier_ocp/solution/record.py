"""The form of a solution's `record`, so that a damaged one is refused when the file is opened, and not in its use."""

import math
from typing import Any

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.verify.status import Status

NUMBER, MOST_SEGMENTS = (int, float), 10_000
FIGURE = (int, float, type(None))  # JSON holds null for what is not finite
FIGURES = "cost", "gap", "miss", "path_miss", "time_error", "family_error", "cost_error", "state_error", "typical_cost"
# A list stands for any count of its entry. A key that ends in ? is missing from some files, and * is any key.
FORM = {
    "name": str,
    "controls": [str],
    "shares": bool,
    "aim": NUMBER,
    "rugged": bool,
    "problem": (dict, type(None)),
    "batch_size?": int,
    "breaks?": [NUMBER],
    "patch_errors?": [FIGURE],
    "scales": {"state": [FIGURE], "control": [FIGURE], "cost": FIGURE, "control_reach?": [FIGURE], "choice?": [FIGURE]},
    "check": {"members": [[FIGURE]], "gap": [FIGURE], "miss": [FIGURE], "uniform?": int, "proof?": str},
    "history": [{"stage": int, "cost": FIGURE, "constraints": {"*": {"violation": FIGURE}}}],
    "stages": [dict],
    "fingerprint?": {
        "points": {"*": list, **dict.fromkeys("txup", list)},
        "values": {"*": [FIGURE], "bounds": [FIGURE]},
    },
    "metrics": {
        **dict.fromkeys(("status", "message", "method", "optimizer"), str),
        **dict.fromkeys(("M", "M_cos", "members", "checked_members", "outer_iterations", "inner_iterations"), int),
        **dict.fromkeys(("tol", "fit_seconds", "check_seconds"), NUMBER),
        **dict.fromkeys(FIGURES, FIGURE),
        "N": [int],
        "violations": {"*": FIGURE},
        "worst_violations": [{"name": str, "member": str, "time": FIGURE, "size": FIGURE, "scaled": FIGURE}],
        "extrapolations?": [str],
        "open_loop_gap?": FIGURE,
        "polished_share?": NUMBER,
        "controller_period?": NUMBER,
        "controller_aim?": NUMBER,
        "controller_receding?": bool,
        "controller_segments?": int,
    },
}
# What a built-in problem is made from again, by its kind.
SPECS: dict[str, dict[str, Any]] = {
    "game": {"strategies": int, "T": NUMBER, "r": NUMBER, "floor": FIGURE, "start": (list, type(None))},
    "particle": {"T": NUMBER, "r": NUMBER, "x": object, "v": object, "target": [NUMBER]},
}


def _require_form(value: Any, form: Any, where: str) -> None:
    if not isinstance(value, type(form) if isinstance(form, dict | list) else form):
        raise ValueError(f"its `{where}` cannot be {repr(value)[:40]}")
    for entry in value if isinstance(form, list) else ():
        _require_form(entry, form[0], where)
    for key, inner in form.items() if isinstance(form, dict) else ():
        for name in value if key == "*" else [key.rstrip("?")]:
            if name in value:
                _require_form(value[name], inner, f"{where}.{name}")
            elif name == key:
                raise ValueError(f"it lacks `{where}.{name}`")


def require_record(record: Any, atlas: Atlas) -> None:
    _require_form(record, FORM, "record")
    if (spec := record["problem"]) is not None:
        _require_form(spec, {"kind": str} | SPECS.get(str(spec.get("kind")), {}), "record.problem")
    Status(record["metrics"]["status"])
    family, scales, check, metrics = atlas.family, record["scales"], record["check"], record["metrics"]
    fits = {
        "scales": (len(scales["state"]), len(scales["control"])) == (len(family.states), len(record["controls"])),
        "check": len(check["members"]) == len(check["gap"]) == len(check["miss"])
        and {*map(len, check["members"])} <= {len(family.names)},
        "metrics": "controller_period" not in metrics
        or (
            all(0 < metrics.get(key, 0) < math.inf for key in ("controller_period", "controller_aim"))
            and "controller_receding" in metrics
            and 2 <= metrics.get("controller_segments", 0) <= MOST_SEGMENTS
        ),
        "patch_errors": len(record.get("patch_errors", [None])) == len(atlas.patches),
    }
    if wrong := [key for key, sound in fits.items() if not sound]:
        raise ValueError(f"its `record.{wrong[0]}` does not fit its family")
