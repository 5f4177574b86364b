"""Checkpoints of earlier formats, in the names of today's."""

from typing import Any

# Format 3 gave the solvers' state the names that the field uses.
_RENAMED_IN_3 = {
    "draft": "inner",
    "enough": "absolute_tolerance",
    "excess_before": "ratio_before",
    "excess_before_round": "ratio_before_round",
    "first_excess": "first_ratio",
    "from_sketch": "from_quantised",
    "is_borne_out": "is_validated",
    "is_parked": "is_suspended",
    "is_riding": "is_fused",
    "lanes": "threads",
    "layers": "levels",
    "least_excess": "least_ratio",
    "least_excess_step": "least_ratio_step",
    "on_layer": "on_level",
    "on_sketch": "on_quantised",
    "parked": "suspended",
    "probe": "lanczos_run",
    "probe_rides": "fuses_verification",
    "probe_width": "verification_width",
    "probes": "verifications",
    "ride_below": "fuse_below",
    "sketch": "quantised",
    "sketch_basis": "quantised_basis",
    "sketch_failed": "quantised_failed",
    "standing": "estimates",
    "tally": "progress",
    "tightness": "tolerance_factor",
    "watches": "tests",
    "witnesses -1": "missed -1",
    "witnesses 1": "missed 1",
}
# It also moved these parts of the default solver's state to their owners.
_MOVED_IN_3 = {
    "check": "verifier/prover",
    "drafts": "search/low_precision",
    "positive": "verifier/positive",
    "tolerance": "verifier/tolerance",
}


def migrated(header: dict[str, Any]) -> dict[str, Any]:
    """The header with its `arrays` as a map from each one's name to its member of the file."""
    if header["version"] >= 3:
        return header | {"arrays": {name: name for name in header["arrays"]}}
    state = _renamed(header["state"])
    arrays = {_name(name): name for name in header["arrays"]}
    if "numbers" in state:
        state, arrays = _search_of_format_1(state), {f"search/{name}": member for name, member in arrays.items()}
    elif "run" in state:
        state, arrays = _moved(state), _moved(arrays)
        run = state["verifier/state"] = state["run"]
        state["run"] = {"steps": run.pop("steps"), "search": "lanczos" if run.pop("is_narrow") else "davidson"}
    return header | {"plan": _renamed(header["plan"]), "state": state, "arrays": arrays}


def _search_of_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Its basis is the same. What it knew of rivals and directions is left behind."""
    steps, norm, is_fresh = state["numbers"][:3]
    search = {"steps": steps, "norm": norm, "is_fresh": is_fresh, "quantised": {}}
    return {"run": {"steps": steps, "search": "davidson"}, "search/state": search}


def _moved(parts: dict[str, Any]) -> dict[str, Any]:
    paths = ((path.partition("/"), part) for path, part in parts.items())
    return {_MOVED_IN_3.get(first, first) + slash + rest: part for (first, slash, rest), part in paths}


def _name(path: str) -> str:
    return "/".join(_RENAMED_IN_3.get(part, part) for part in path.split("/"))


def _renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {_name(name): _renamed(part) for name, part in value.items()}
    return list(map(_renamed, value)) if isinstance(value, list) else value
