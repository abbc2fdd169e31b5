"""The report of `reduce`, and its graph of modes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symslds.report import plots
from symslds.report.tables import Report, Table, figure
from symslds.support.text import plot_label

Groups = Sequence[Sequence[str]]


def reduction_report(
    groups: Groups,
    threshold: float,
    detection: float | None,
    results: Mapping[str, Any],
    operations: Mapping[str, int | None],
    cost: Any,
) -> Report:
    """`results` has the errors of the "full" and "reduced" banks, and `cost` their difference."""
    judge = "with the mode known"
    if detection is not None:
        judge = f"with {detection:.0%} right detections"
    listed = [[str(index), ", ".join(group)] for index, group in enumerate(groups, start=1)]
    title = f"Modes are merged if switching between them gains under {100 * threshold:g}%, {judge}"
    sizes = {"full": sum(map(len, groups)), "reduced": len(groups)}
    rows = [
        [name, r.kind, r.method, str(sizes[name]), f"{operations[name]:,}", figure(*r._on("mean"))]
        for name, r in results.items()
    ]
    header = ["bank", "filter", "method", "models", "operations a step", "mean MSE"]
    full = results["full"]
    percent = 100 / full.mean_mse if full.mean_mse else 0.0
    noise = ", which is within the noise" if abs(cost.mean_mse) < 2 * cost.mean_stderr else ""
    answer = (
        f"{sizes['full']} modes can be merged into {sizes['reduced']}, for "
        f"{operations['reduced']:,} operations a step in place of {operations['full']:,}. "
        f"That changes the mean MSE by {cost.mean_mse * percent:+.2f}% "
        f"± {cost.mean_stderr * percent:.2f}%{noise}."
    )
    if sizes["reduced"] == sizes["full"]:
        answer = f"Keep all {sizes['full']} modes: no two are alike enough to merge."
    return [
        answer,
        Table(title, ["group", "modes"], listed, 2),
        Table(f"On the full system, {full.count:,} runs", header, rows, 3),
        *(f"{name}: {note}." for name, result in results.items() for note in result.notes),
    ]


def draw_modes(ax: Any, groups: Groups, gains: Sequence[Any], threshold: float) -> Any:
    """Each of `gains` has the names of a pair, `first` and `second`, and its `gain`."""
    ax = plots.axes(ax)
    modes = [mode for group in groups for mode in group]
    turns = np.exp(2j * np.pi * (0.25 - (np.arange(len(modes)) + 0.5) / len(modes)))
    place = dict(zip(modes, turns, strict=True))
    for pair in gains:
        a, b = place[pair.first[0]], place[pair.second[0]]
        close = pair.gain < threshold
        style = (
            {"color": "0.25", "linewidth": 1.3, "zorder": 2}
            if close
            else {"color": "0.88", "linewidth": 0.6, "zorder": 1}
        )
        ax.plot([a.real, b.real], [a.imag, b.imag], **style)
        if len(modes) <= 6:
            spot = a + 0.4 * (b - a)
            ax.text(
                spot.real,
                spot.imag,
                f"{pair.gain:.1%}",
                ha="center",
                va="center",
                backgroundcolor="white",
                zorder=3,
            )
    for index, group in enumerate(groups):
        for mode in group:
            spot = place[mode]
            ax.scatter(
                spot.real,
                spot.imag,
                s=260,
                c=f"C{index % 10}",
                marker="osD^"[index // 10 % 4],
                zorder=4,
            )
            side = "center" if abs(spot.real) < 0.1 else "left" if spot.real > 0 else "right"
            ax.text(1.1 * spot.real, 1.1 * spot.imag, plot_label(mode), ha=side, va="center")
    ax.set(xlim=(-1.5, 1.5), ylim=(-1.2, 1.2), aspect="equal")
    ax.set_axis_off()
    title = f"{len(modes)} modes in {len(groups)} group(s). "
    title += f"Dark edges: switching gains under {100 * threshold:g}%."
    ax.set_title(title, fontsize="medium")
    return ax
