"""Plots of errors over time and in the limit."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from symslds.filters.kinds import traits_of
from symslds.model.resolved_filter import Traits
from symslds.model.schedule import Leg
from symslds.support import extras
from symslds.support.errors import SymsldsError
from symslds.support.output import FilePath, whole_file
from symslds.support.text import plot_label

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_MOST_POINTS = 50
_MOST_PANELS = 36
_MOST_NAMED_LEGS = 24
# Matplotlib's scales overflow near the largest float.
_LARGEST = 1e100


class ErrorSeries(Protocol):
    """What a plot reads of one filter's error. Each array covers steps 0..N."""

    @property
    def kind(self) -> str: ...
    @property
    def method(self) -> str: ...
    @property
    def mse(self) -> Any: ...
    @property
    def stderr(self) -> Any: ...
    @property
    def claimed_mse(self) -> Any: ...
    @property
    def budget(self) -> Mapping[str, Any] | None: ...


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


def label(name: str, kind: str, method: str, traits: Traits | None = None) -> str:
    """`traits` are the resolved filter's, where they are known to differ from its kind's."""
    caveat = (traits or traits_of(kind)).caveat_label
    return plot_label(f"{name} ({method}, {caveat})" if caveat else f"{name} ({method})")


def line_style(kind: str, traits: Traits | None = None) -> str:
    """Dashed for a filter whose error comes with a caveat."""
    return "--" if (traits or traits_of(kind)).caveat_label else "-"


def drawable(values: Any) -> Any:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _log_scale_if_wide(ax: Any, values: list[Any]) -> None:
    shown = drawable(np.concatenate([np.ravel(v) for v in values]))
    shown = shown[shown > 0]
    if shown.size and shown.max() > 12 * shown.min():
        ax.set_yscale("log")


def finish(ax: Any, across: str, values: list[Any]) -> Any:
    """Label an MSE plot, with a log scale if it spans a wide range."""
    _log_scale_if_wide(ax, values)
    ax.set(xlabel=plot_label(across), ylabel="MSE")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small", ncols=1 + len(values) // 14)
    return ax


def draw_errors(
    ax: Any,
    results: Mapping[str, ErrorSeries],
    simulated: Mapping[str, ErrorSeries],
    legs: Sequence[Leg] = (),
    traits: Mapping[str, Traits] | None = None,
) -> Any:
    """From step 1: the prior's error at step 0 would flatten everything else."""
    ax = axes(ax)
    for index, (name, result) in enumerate(results.items()):
        steps, mse = np.arange(1, len(result.mse)), drawable(result.mse[1:])
        own = (traits or {}).get(name)
        title, colour = label(name, result.kind, result.method, own), f"C{index % 10}"
        if result.method != "simulated":
            marker = "_" if len(steps) == 1 else None
            ax.plot(
                steps, mse, line_style(result.kind, own), color=colour, label=title, marker=marker
            )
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
    _step_axis(ax, len(steps), legs)
    return finish(ax, "step", [result.mse[1:] for result in results.values()])


def draw_budgets(figure: Any, results: Mapping[str, ErrorSeries], legs: Sequence[Leg] = ()) -> Any:
    split = {name: result for name, result in results.items() if result.budget}
    if not split:
        raise SymsldsError("no filter has a budget; ask for one, for a filter with an exact error")
    figure, axs = _panels(figure, len(split))
    for ax, (name, result) in zip(axs, split.items(), strict=True):
        assert result.budget
        steps = np.arange(1, len(result.mse))
        labels = [source.replace("_", " ") for source in result.budget]
        ax.stackplot(steps, [drawable(part[1:]) for part in result.budget.values()], labels=labels)
        ax.plot(steps, drawable(result.claimed_mse[1:]), "k--", linewidth=1, label="claimed")
        ax.set(title=plot_label(name), xlabel="step", ylabel="MSE", ylim=(0, None))
        _step_axis(ax, len(steps), legs)
    _shared_legend(figure, axs)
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
    _name_rows(ax, list(parts), [sum(shares.values()) for shares in parts.values()])
    ax.set_xlabel("steady-state MSE")
    if ax.get_xscale() == "linear":
        ax.set_xlim(0, 1.05 * left.max() or 1)
    if len(ax.containers) > 1:
        ax.legend(fontsize="small", ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def draw_states(
    figure: Any,
    rms: Mapping[str, Mapping[str, Any]],
    claimed: Mapping[str, Mapping[str, Any]],
    legs: Sequence[Leg] = (),
) -> Any:
    """A panel for each state. `rms[filter][state]` and `claimed` likewise cover steps 0..N."""
    states = _states(rms)
    figure, axs = _panels(figure, len(states))
    for ax, state in zip(axs, states, strict=True):
        shown = []
        for index, name in enumerate(rms):
            if state in rms[name]:
                true, own = drawable(rms[name][state][1:]), drawable(claimed[name][state][1:])
                steps, colour = np.arange(1, len(true) + 1), f"C{index % 10}"
                marker = "_" if len(steps) == 1 else None
                ax.plot(steps, true, color=colour, marker=marker, label=plot_label(name))
                ax.plot(steps, own, ":", color=colour, marker=marker)
                shown += [true, own]
        ax.plot([], [], "k:", label="claimed")
        ax.set(title=plot_label(state), xlabel="step", ylabel="RMS error")
        if all(values.all() for values in shown):  # a state that a mode lacks has no error there
            _log_scale_if_wide(ax, shown)
        _step_axis(ax, len(steps), legs)
    _shared_legend(figure, axs)
    return figure


def draw_state_limits(
    figure: Any, rms: Mapping[str, Mapping[str, float]], claimed: Mapping[str, Mapping[str, float]]
) -> Any:
    """A panel for each state, with a bar for each filter's `rms[filter][state]` in the long run."""
    states = _states(rms)
    figure, axs = _panels(figure, len(states))
    for ax, state in zip(axs, states, strict=True):
        names = [name for name in rms if state in rms[name]]
        true, own = ([values[name][state] for name in names] for values in (rms, claimed))
        ax.barh(range(len(names)), np.nan_to_num(drawable(true)), label="true")
        ax.plot(drawable(own), range(len(names)), "k|", markersize=14, label="claimed")
        _name_rows(ax, names, true)
        ax.set(title=plot_label(state), xlabel="steady-state RMS error")
        ax.set_xlim(left=0 if ax.get_xscale() == "linear" else None)
    _shared_legend(figure, axs)
    return figure


def _states(rms: Mapping[str, Mapping[str, Any]]) -> list[str]:
    states = list(dict.fromkeys(state for by_state in rms.values() for state in by_state))
    if not 0 < len(states) <= _MOST_PANELS:
        problem = f"a plot by state needs 1 to {_MOST_PANELS} named states, got {len(states)}"
        raise SymsldsError(problem, "states")
    return states


def _panels(figure: Any, count: int) -> tuple[Any, list[Any]]:
    figure = new_figure() if figure is None else figure
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _shared_legend(figure: Any, axs: list[Any]) -> None:
    entries = {
        text: handle
        for ax in axs
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, fontsize="small")


def _name_rows(ax: Any, names: Sequence[str], totals: Sequence[float]) -> None:
    """Label horizontal bars, and say why a row has none."""
    ax.set_yscale("linear")
    for row, total in enumerate(totals):
        if not np.isfinite(total):
            reason = " diverges" if total > 0 else " no limit computed"
            ax.text(0, row, reason, va="center", transform=ax.get_yaxis_transform())
    ax.set_yticks(range(len(names)), [plot_label(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)


def _step_axis(ax: Any, steps: int, legs: Sequence[Leg]) -> None:
    """Tick whole steps, unless the caller chose a scale or ticks, and shade a schedule's legs."""
    from matplotlib.ticker import AutoLocator

    if isinstance(locator := ax.xaxis.get_major_locator(), AutoLocator):
        locator.set_params(integer=True)
    legs = [leg for leg in legs if leg.first <= steps]
    modes = list(dict.fromkeys(leg.mode for leg in legs))
    for leg in legs:
        left, right = leg.first - 0.5, (steps if leg is legs[-1] else leg.last) + 0.5
        shade = 0.22 * modes.index(leg.mode) / len(modes)
        ax.axvspan(left, right, color="black", alpha=shade, linewidth=0, zorder=0)
        if len(legs) <= _MOST_NAMED_LEGS:
            place = ax.get_xaxis_transform()
            style = {"ha": "center", "va": "top", "rotation": 90, "fontsize": "x-small"}
            ax.text(
                (left + right) / 2, 0.98, plot_label(leg.mode), transform=place, alpha=0.6, **style
            )
