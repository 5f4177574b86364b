"""Results and stores as plain text."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import oocpi

from ..core.errors import printable
from ..core.sizes import format_size

if TYPE_CHECKING:
    from ..api.general import GeneralResult
    from ..api.results import Report, Result, SvdResult

# A value with fewer known digits than the second number is shown with its error.
_MOST_DIGITS, _FEW_DIGITS = 12, 4


def _table(lines: list[tuple[str, str]]) -> str:
    return "\n".join(f"{name:<13} {printable(text)}" for name, text in lines)


def _cost(seconds: float, bytes_read: int, peak_memory: int) -> tuple[str, str]:
    return "cost", f"{seconds:.1f} s, {format_size(bytes_read)} read, {format_size(peak_memory)} peak memory"


def _cluster(counts: dict[str, Any]) -> list[tuple[str, str]]:
    text = "{workers} workers; tasks late {late_tasks}, repeated {repeated_tasks}, dropped {dropped_tasks}"
    return [("cluster", text.format(**counts))] if "workers" in counts else []


def _value(value: float | None, error: float | None, residual: float | None) -> str:
    """A value with no more digits than its error bound leaves, and its residual."""
    if value is None or math.isnan(value):
        return f"{'unknown':<20}residual not verified"
    if residual is None or error is None or not math.isfinite(residual + error):
        return f"{f'about {value:.2g}':<20}residual not verified"
    return f"{_rounded(value, error):<19} residual {residual:.1e}"


def _rounded(value: float, error: float) -> str:
    from ..solvers.accuracy.bounds import known_digits

    digits = min(int(known_digits(value, error)), _MOST_DIGITS)
    text = f"{value:.{digits}g}"
    if digits < _FEW_DIGITS and error:
        # As measurements are written: to the place of the error's first digit. The error covers that rounding too.
        places = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1 if abs(value) > error else 0
        text = f"{float(f'{value:.{places}g}'):g}" if places else "0"
        text += f" ± {1.05 * (error + abs(float(text) - value)):.2g}"
    return text


def _complex_value(value: complex, error: float, residual: float, condition: float) -> str:
    if math.isnan(value.real):
        return "unknown"
    parts = [value.real, abs(value.imag)] if value.imag else [value.real]
    texts = [_rounded(part, error) if math.isfinite(error) else f"about {part:.2g}" for part in parts]
    if value.imag:
        real, imaginary = (f"({text})" if " " in text else text for text in texts)
        texts = [f"{real} {'+' if value.imag > 0 else '-'} {imaginary}i"]
    checked = "not verified" if math.isnan(residual) else f"{residual:.1e}"
    return f"{texts[0]:<35} residual {checked}" + ("" if math.isnan(condition) else f", condition {condition:.2g}")


def describe_result(result: "Report") -> str:
    if hasattr(result, "conditions"):
        return _describe_general(cast("GeneralResult", result))
    if isinstance(result, oocpi.Result):
        return _describe_eigenpairs(result)
    details = result.to_dict()
    if isinstance(result, oocpi.SvdResult):
        return "\n".join([_describe_components(details), *_describe_top_nodes(result)])
    return _describe_ranking(details) if "top_scores" in details else _describe_components(details)


def _describe_top_nodes(result: "SvdResult") -> Iterator[str]:
    for title, top in result._top_nodes().items():
        names = [f"node {node + 1}" if result.labels is None else result.labels[node][:60] for node, _ in top]
        texts = [f"{abs(score):<12.6f}{name}" for (_, score), name in zip(top, names, strict=True)]
        yield _table([("" if place else title, text) for place, text in enumerate(texts)])


def _describe_ranking(details: dict[str, Any]) -> str:
    """A score is shown to the place of its error, or of the residual where nothing bounds the error."""
    (residual,), (bound,) = details["residuals"], details.get("error_bounds") or [None]
    error, distance = bound or details.get("disagreement") or residual, details.get("disagreement")
    places = 2 if error is None else min(max(-math.ceil(math.log10(max(error, residual, 1e-300))), 2), _MOST_DIGITS)
    text = "not verified" if residual is None else f"{residual:.1e}"
    if bound is not None:
        text += f", so the scores' errors sum to at most {bound:.1e}"
    elif distance is not None:
        text += f", and two starts differ by {distance:.1e}"
    outcome = "converged" if details["converged"] else "not converged"
    work = f"{details['passes']:.4g} passes"
    if details["updates"]:
        work += f", with {details['updates']:.4g} updates within their visits"
    lines = [("residual", text), (details["method"], f"{outcome} after {work}")]
    lines.append(_cost(details["seconds"], details["bytes_read"], details["peak_memory"]))
    lines += _cluster(details)
    for place, (score, label) in enumerate(zip(details["top_scores"], details["top_labels"], strict=True)):
        lines.append(("" if place else "top scores", f"{score:.{places}f}  {label[:60]}"))
    return _table(lines)


def _describe_eigenpairs(result: "Result") -> str:
    lines = [("transform", result.transform)] if result.transform else []
    shares = result.explained_variance_ratio
    assert result.error_bounds is not None
    for number, pair in enumerate(zip(result.eigenvalues, result.error_bounds, result.residuals, strict=True), 1):
        name = "eigenvalue" if len(result.eigenvalues) == 1 else f"eigenvalue {number}"
        text = _value(*pair)
        lines.append((name, text if shares is None else f"{text}   {shares[number - 1]:.2%} of the trace"))
    outcome = "converged" if result.converged else "not converged"
    on_copy = f" (and {result.sketch_passes} over the quantised copy)" if result.sketch_passes else ""
    lines += [
        (result.method, f"{outcome} after {result.steps} steps, {result.passes:.4g} passes{on_copy}"),
        _cost(result.seconds, result.bytes_read, result.peak_memory),
        *_cluster(result.cluster),
    ]
    # A transform's first vector is trivial or an axis, and ranks nothing.
    for place, (row, value) in enumerate([] if result.transform else result.largest_entries()):
        name = f"row {row + 1}" if result.labels is None else result.labels[row][:60]
        lines.append(("" if place else "top entries", f"{value:<+12.6f}{name}"))
    return _table(lines)


def _describe_general(result: "GeneralResult") -> str:
    details = zip(result.eigenvalues, result.error_estimates, result.residuals, result.conditions, strict=True)
    lines = [
        ("eigenvalue" if len(result.eigenvalues) == 1 else f"eigenvalue {number}", _complex_value(*each))
        for number, each in enumerate(details, 1)
    ]
    lines += [
        (
            "digits",
            "go by residual × estimated condition; a residual alone does not bound an unsymmetric value's error",
        ),
        (result.method, f"{'converged' if result.converged else 'not converged'} after {result.passes:.4g} passes"),
        _cost(result.seconds, result.bytes_read, result.peak_memory),
        *_cluster(result.cluster),
    ]
    for place, (row, entry) in enumerate(result.largest_entries() if math.isfinite(result.moduli[0]) else []):
        name = f"row {row + 1}" if result.labels is None else result.labels[row][:60]
        text = f"{entry.real:+.6f}{entry.imag:+.6f}i  " if result.imaginary_parts[0] else f"{entry.real:<+12.6f}"
        lines.append(("" if place else "top entries", text + name))
    return _table(lines)


def _describe_components(details: dict[str, Any]) -> str:
    """`details` are what --json prints for an SVD, a PCA or a projection."""
    lines = [("matrix", "{:,} × {:,}".format(*details["shape"]))]
    names = {"eigenvalues": "eigenvalue", "explained_variance": "variance", "singular_values": "value"}
    key = next(key for key in names if key in details)
    shares = details.get("explained_variance_ratio")
    for place, residual in enumerate(details.get("residuals", ())):
        text = _value(details[key][place], details["error_bounds"][place], residual)
        share = shares[place] if shares else None
        lines.append((f"{names[key]} {place + 1}", text if share is None else f"{text}   {share:.2%} of the variance"))
    if "method" in details:
        outcome = "converged" if details["converged"] else "not converged"
        lines.append((details["method"], f"{outcome} after {details['steps']} steps, {details['passes']:.4g} passes"))
    else:
        lines.append(("scores", f"{details['rows']:,} samples on {len(details[key])} components"))
    lines.append(_cost(details["seconds"], details["bytes_read"], details["peak_memory"]))
    return _table(lines + _cluster(details))


def describe_store(details: dict[str, Any]) -> str:
    quantised = f", with a quantised copy of {format_size(details['sketch_bytes'])}" if details["sketch_bytes"] else ""
    if details["layer_bytes"]:
        quantised += f" and finer levels of {format_size(details['layer_bytes'])}"
    elif quantised:
        quantised += "; `oocpi upgrade` would add finer levels, for faster solves"
    values = "none negative" if details["nonnegative"] else "some negative"
    kind = f"dense {details['dtype']}" if details["kind"] == "dense" else "sparse"
    size = f"{details['rows']:,} rows"
    if details.get("general"):
        kind = kind if details["kind"] == "dense" else details["kind"]
        size = f"{details['rows']:,} × {details['columns']:,}, general"
    lines = [
        ("store", f"{details['path']} ({details['backend']}, format {details['format_version']})"),
        ("matrix", f"{kind}, {size}{', labelled' if details['labelled'] else ''}"),
        ("entries", f"{details['entries']:,}, {values}, largest magnitude {details['largest_entry']:.6g}"),
        (
            "blocks",
            f"{details['blocks']:,} of {details['layout']}, at most {format_size(details['largest_block_bytes'])} each",
        ),
        ("on disk", f"{format_size(details['disk_bytes'])}{quantised}"),
        ("whole pass", f"reads {format_size(details['triangle_bytes'])}"),
    ]
    if "seconds" in details:
        lines.append(("cost", f"{details['seconds']:.1f} s, {format_size(details['peak_memory'])} peak memory"))
    else:
        lines += [("note", note) for note in details["notes"]]
    return _table(lines)
