"""The expected NIS and NEES with what they mean, and the gain in a form that can be pasted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.noise_sources import default_names
from symslds.report.tables import Report, Table, Verbatim, figure
from symslds.support.linalg import Array

# A ratio to a consistent filter's value is worth a word once it is this far from 1.
_NOTABLE = 1.05
_MOST_PRINTED_STATES = 16
_OF_NIS = {
    -1: "its innovations are smaller than it expects, so a gate on them fires too seldom",
    0: "its innovations are as large as it expects",
    1: "its innovations are larger than it expects, so a gate on them rejects good readings",
}
_OF_NEES = {
    -1: "its error is smaller than it claims",
    0: "its error is as large as it claims",
    1: "its error is larger than it claims",
}


def consistency_report(
    results: Mapping[str, Any],
    filters: Mapping[str, ResolvedFilter],
    sensors: Sequence[str] | None,
    simulated: Mapping[str, Any] | None = None,
) -> Report:
    """Of series, the NIS and NEES are means over the later half, and the gain is a late one."""
    rows, meanings, title = [], dict[str, list[str]](), "Expected NIS and NEES"
    for name, result in results.items():
        nis, reporting, nees = map(_late_mean, (result.nis, result._sensors, result.nees))
        if not np.isnan([nis, nees]).all():
            states = filters[name].tracks.shape[0]
            rows.append([name, *map(figure, (nis, reporting, nees, states))])
            meaning = _meaning(nis / reporting if reporting else np.nan, nees / states)
            meanings.setdefault(meaning, []).append(name)
    header = ["filter", "NIS", "if consistent", "NEES", "if consistent"]
    if simulated:
        header += ["simulated NIS", "simulated NEES"]
        for row in rows:
            row += [figure(_late_mean(getattr(simulated[row[0]], key))) for key in ("nis", "nees")]
    if np.ndim(mse := next(iter(results.values())).mse):
        title += f", as means over steps {(len(mse) + 1) // 2:,} to {len(mse) - 1:,}"
    report: Report = [Table(title, header, rows)] if rows else []
    report += [f"{', '.join(names)}: {meaning}." for meaning, names in meanings.items() if meaning]
    for name, result in results.items():
        if result.gain is not None and result.gain.shape[-2] <= _MOST_PRINTED_STATES:
            report.append(_gain(name, result, filters[name], sensors))
    return report


def _late_mean(series: Array | float | None) -> float:
    values = np.ravel(np.nan if series is None else series)
    return float(values[(len(values) + 1) // 2 if len(values) > 1 else 0 :].mean())


def _meaning(nis: float, nees: float) -> str:
    """Each is the ratio to a consistent filter's value, or NaN."""
    first, second = (int(x > _NOTABLE) - int(x < 1 / _NOTABLE) for x in (nis, nees))
    clauses = [_OF_NIS[first]] * (not np.isnan(nis)) + [_OF_NEES[second]] * (not np.isnan(nees))
    if len(clauses) == 2 and first == second == 0:
        return "consistent, to within 5%"
    if len(clauses) == 2 and first < second == 1:
        return f"{clauses[0]}. Yet {clauses[1]}, which a test of the NIS would not reveal"
    return "; ".join(clauses)


def _gain(
    name: str, result: Any, resolved: ResolvedFilter, sensors: Sequence[str] | None
) -> Verbatim:
    """The matrices are written as a model file, Python and JSON read them."""
    every = sensors or default_names("y", resolved.members[0].model.H.shape[0])
    step, when = None, ""
    if result.gain.ndim > 2:
        # The last step at which the most sensors report.
        step = len(result.gain) - 1 - np.nan_to_num(result._sensors[::-1]).argmax()
        when = f" at step {step:,}"
    columns = ", ".join(every[j] for j in resolved.sensors)
    lines = [f"{name}{when}: estimate = prediction + gain * innovation of [{columns}]"]
    if any(resolved.delay) or not (resolved.is_filtering or resolved.ahead):
        lines.append("It also estimates past states, so it needs more than this gain.")
    for key in ("gain", "predicted_covariance"):
        if (series := getattr(result, key)) is not None:
            matrix = series[step] if when else series
            rows = ["[" + ", ".join(f"{x + 0:.7g}" for x in row) + "]" for row in matrix]
            gap = " " if sum(map(len, rows)) < 66 else "\n" + " " * (len(key) + 4)
            lines += f"{key} = [{(',' + gap).join(rows)}]".splitlines()
    return Verbatim(lines)
