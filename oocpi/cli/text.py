"""Results and stores as plain text."""

from typing import TYPE_CHECKING, Any

from ..storage.common.errors import printable
from ..storage.common.sizes import format_size

if TYPE_CHECKING:
    from ..api.result import Result


def _table(lines: list[tuple[str, str]]) -> str:
    return "\n".join(f"{name:<14}{printable(text)}" for name, text in lines)


def describe_result(result: "Result") -> str:
    lines = [("transform", result.transform)] if result.transform else []
    shares = result.explained_variance_ratio
    for number, (value, residual) in enumerate(zip(result.eigenvalues, result.residuals, strict=True), 1):
        name = "eigenvalue" if len(result.eigenvalues) == 1 else f"eigenvalue {number}"
        text = f"{value:<20.12g}residual {f'{residual:.1e}' if residual >= 0 else 'not verified'}"
        lines.append((name, text if shares is None else f"{text}   {shares[number - 1]:.2%} of the trace"))
    outcome = "converged" if result.converged else "not converged"
    sketched = f" (and {result.sketch_passes} over the sketch)" if result.sketch_passes else ""
    read, peak = format_size(result.bytes_read), format_size(result.peak_memory)
    lines += [
        (result.method, f"{outcome} after {result.steps} steps, {result.passes:.4g} passes{sketched}"),
        ("cost", f"{result.seconds:.1f} s, {read} read, {peak} peak memory"),
    ]
    if result.cluster:
        counts = "{workers} workers; tasks late {late_tasks}, repeated {repeated_tasks}, dropped {dropped_tasks}"
        lines.append(("cluster", counts.format(**result.cluster)))
    # A transform's first vector is trivial or an axis, and ranks nothing.
    for place, (row, value) in enumerate([] if result.transform else result.largest_entries()):
        name = f"row {row + 1}" if result.labels is None else result.labels[row][:60]
        lines.append(("" if place else "top entries", f"{value:<+12.6f}{name}"))
    return _table(lines)


def describe_store(details: dict[str, Any]) -> str:
    sketch = f", with a sketch of {format_size(details['sketch_bytes'])}" if details["sketch_bytes"] else ""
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
        ("on disk", f"{format_size(details['disk_bytes'])}{sketch}"),
        ("whole pass", f"reads {format_size(details['triangle_bytes'])}"),
    ]
    if "seconds" in details:
        lines.append(("cost", f"{details['seconds']:.1f} s, {format_size(details['peak_memory'])} peak memory"))
    else:
        lines += [("note", note) for note in details["notes"]]
    return _table(lines)
