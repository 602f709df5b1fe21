"""Earlier formats of a save, as the present one."""

from pde_tr.results.types import Json

# Format 1 integrated forms on quadrilateral and curved cells with fewer points, and a tape's loose solves as they were.
OLDER_VALUES = 2e-4


def upgraded(content: Json, version: int) -> Json:
    return _from_1(content) if version == 1 else content


def _from_1(old: Json) -> Json:
    """Format 1 held the attributes of one object for each method, and which of them there were tells the method."""
    method, loop = old["method"], old["loop"]
    options = old["identity"]["settings"]
    has_handed_over = options["method"] == "space-mapping" and "pairs_ahead" not in method
    report, weights = loop["report"], method["weights"]
    progress = {
        "phase": int(has_handed_over),
        "place": {
            "rung": method.get("model", -1 - method.get("pairs_ahead", 0)),
            "level": method.get("level", 0),
            "times": method.get("times"),
            "is_mesh_adapted": method.get("is_mesh_adapted", False),
        },
        "rung_below": method.get("coarse_model"),
        "yardstick": {
            "rtol": options["options"]["rtol"],
            "gtol": options["options"]["gtol"],
            "reference": method["reference"],
            "value_scale": loop["value_scale"],
            "weights": weights if len(weights) > 1 else [],
            "balanced_reference": method["balanced_reference"],
        },
        **{key: loop[key] for key in ("radius", "iteration", "idle", "best_criticality")},
        "last": {"length": report["step"], "failure": loop["failure"], **report} if report else None,
        "is_spent": method.get("is_settled", False) or method.get("is_in_noise", False),
        "penalty_weights": [[weight] for weight, _ in method.get("penalties", [])],
        "values": old["values"],
        "value_error": max(old.get("value_error", 0.0), OLDER_VALUES),
        "control_norm": old["control_norm"],
    }
    kept = {key: value for key, value in old.items() if key not in ("method", "values", "value_error", "control_norm")}
    return kept | {"loop": progress, "parts": _parts(method)}


def _parts(method: Json) -> Json:
    """Constraints are calibrated anew, since their tolerances then depended on offsets; their penalties are kept."""
    parts: Json = {}
    if "ahead" in method:
        parts["ladder"] = _those_of(method, "ahead", "optima", "entered_at", "on_entry")
        parts["ladder"]["start_slope"] = method["reference"] if method["ahead"] else 0.0
        parts["reduced"] = _those_of(method, "is_promising", "has_given_up", "progress", "basis_tolerance")
    if "is_inexact" in method:
        parts["refine"] = {"is_inexact": method["is_inexact"], "first_adjoint": method["first_adjoint"]}
    if "next_level" in method:
        parts["hierarchical"] = {"level": method["next_level"], "lowest": method["bottom"]}
    if "pairs_ahead" in method:
        parts["space_mapping"] = {key: method[key] for key in ("pairs_ahead", "alignment_weights", "first_decrease")}
    return parts


def _those_of(method: Json, *keys: str) -> Json:
    """Format 1 let a save lack an attribute, which then kept its default."""
    return {key: method[key] for key in keys if key in method}
