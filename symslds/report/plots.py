"""Plots of errors over time and in the limit."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from symslds.api.result import ErrorMoments
from symslds.support import extras
from symslds.support.errors import SymsldsError
from symslds.support.output import FilePath, whole_file
from symslds.support.text import plot_label

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_CAVEATS = {"switching": ", assumed detector", "known-mode": ", floor"}
_MOST_POINTS = 50
# Matplotlib's scales overflow near the largest float.
_LARGEST = 1e100


def check_target(path: FilePath) -> str:
    """The file's format. Call it before long work, so that a slip costs nothing."""
    extras.require("matplotlib", "a plot")
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise SymsldsError(f"expected a name that ends in .{', .'.join(_FORMATS)}", file=str(path))
    return kind


def save_figure(
    path: FilePath, draw: Callable[[Any], object], size: tuple[float, float] = (8, 4.8)
) -> None:
    """`draw` gets a new figure. pyplot is not used, so no window or backend is involved."""
    kind = check_target(path)
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    with whole_file(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure)
        figure.savefig(scratch, format=kind, dpi=110)


def new_figure() -> Any:
    extras.require("matplotlib", "a plot")
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def axes(ax: Any) -> Any:
    if ax is not None and not hasattr(ax, "errorbar"):
        raise SymsldsError(
            "expected Matplotlib axes; to save, use .plot().figure.savefig(path)", "ax"
        )
    return new_figure().add_subplot() if ax is None else ax


def label(name: str, kind: str, method: str) -> str:
    return plot_label(f"{name} ({method}{_CAVEATS.get(kind, '')})")


def line_style(kind: str) -> str:
    """Dashed for what cannot be run."""
    return "--" if kind in _CAVEATS else "-"


def drawable(values: Any) -> Any:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def finish(ax: Any, across: str, values: list[Any]) -> Any:
    """Label an MSE plot, with a log scale if it spans a wide range."""
    shown = drawable(np.concatenate([np.ravel(v) for v in values]))
    shown = shown[shown > 0]
    if shown.size and shown.max() > 12 * shown.min():
        ax.set_yscale("log")
    ax.set(xlabel=plot_label(across), ylabel="MSE")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small", ncols=1 + len(values) // 14)
    return ax


def draw_errors(
    ax: Any, results: dict[str, ErrorMoments], simulated: dict[str, ErrorMoments]
) -> Any:
    """From step 1: the prior's error at step 0 would flatten everything else."""
    ax = axes(ax)
    for index, (name, result) in enumerate(results.items()):
        steps, mse = np.arange(1, len(result.mse)), drawable(result.mse[1:])
        title, colour = label(name, result.kind, result.method), f"C{index % 10}"
        if result.method != "simulated":
            marker = "_" if len(steps) == 1 else None
            ax.plot(steps, mse, line_style(result.kind), color=colour, label=title, marker=marker)
            if result.stderr is not None:
                band = 2 * drawable(result.stderr[1:])
                ax.fill_between(steps, mse - band, mse + band, color=colour, alpha=0.2, linewidth=0)
        points = result if result.method == "simulated" else simulated.get(name)
        if points and points.stderr is not None:
            some = steps[:: math.ceil(len(steps) / _MOST_POINTS)]
            style = {
                "color": colour,
                "markersize": 3,
                "linewidth": 1,
                "label": title if points is result else None,
            }
            ax.errorbar(
                some,
                drawable(points.mse[some]),
                2 * drawable(points.stderr[some]),
                fmt="o",
                **style,
            )
    if simulated or any(result.method == "simulated" for result in results.values()):
        ax.set_title("Lines: predicted. Points: simulated, ± 2 standard errors.", fontsize="medium")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return finish(ax, "step", [result.mse[1:] for result in results.values()])


def draw_budgets(figure: Any, results: dict[str, ErrorMoments]) -> Any:
    split = {name: result for name, result in results.items() if result.budget}
    if not split:
        raise SymsldsError("no filter has a budget; ask for one, for a filter with an exact error")
    figure = new_figure() if figure is None else figure
    columns = math.ceil(math.sqrt(len(split)))
    for index, (name, result) in enumerate(split.items(), start=1):
        assert result.budget
        ax = figure.add_subplot(math.ceil(len(split) / columns), columns, index)
        steps = np.arange(1, len(result.mse))
        labels = [source.replace("_", " ") for source in result.budget]
        ax.stackplot(steps, [drawable(part[1:]) for part in result.budget.values()], labels=labels)
        ax.plot(steps, drawable(result.claimed_mse[1:]), "k--", linewidth=1, label="claimed")
        ax.set(title=plot_label(name), xlabel="step", ylabel="MSE", ylim=(0, None))
        ax.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize="small"
    )
    return figure


def draw_limits(ax: Any, parts: dict[str, dict[str, float]]) -> Any:
    ax = axes(ax)
    left = np.zeros(len(parts))
    for source in dict.fromkeys(
        s for shares in parts.values() for s in shares if np.isfinite(shares[s])
    ):
        widths = np.nan_to_num(drawable([shares.get(source, 0.0) for shares in parts.values()]))
        ax.barh(range(len(parts)), widths, left=left, label=source.replace("_", " "))
        left = left + widths
    for row, shares in enumerate(parts.values()):
        if not np.isfinite(total := sum(shares.values())):
            ax.text(0, row, " diverges" if total > 0 else " no limit computed", va="center")
    ax.set_yticks(range(len(parts)), [plot_label(name) for name in parts])
    ax.set(
        xlabel="steady-state MSE", ylim=(len(parts) - 0.5, -0.5), xlim=(0, 1.05 * left.max() or 1)
    )
    if len(ax.containers) > 1:
        ax.legend(fontsize="small", ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
