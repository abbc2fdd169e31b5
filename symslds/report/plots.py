"""Plots of errors over time and in the limit."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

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


class Timeline(NamedTuple):
    """The horizontal axis: time if `dt` is known, and else the step. `legs` are a schedule's."""

    legs: Sequence[Leg] = ()
    dt: float | None = None

    @property
    def name(self) -> str:
        return "time" if self.dt else "step"

    def times(self, steps: int) -> Any:
        """Of steps 1 and on: the prior's error at step 0 would flatten everything else."""
        return np.arange(1, steps + 1) * (self.dt or 1)

    def mark(self, ax: Any, steps: int) -> None:
        """Tick whole steps, unless the caller chose a scale or ticks, and shade the legs."""
        from matplotlib.ticker import AutoLocator

        ax.set_xlabel(self.name)
        if not self.dt and isinstance(locator := ax.xaxis.get_major_locator(), AutoLocator):
            locator.set_params(integer=True)
        legs = [leg for leg in self.legs if leg.first <= steps]
        modes, unit = list(dict.fromkeys(leg.mode for leg in legs)), self.dt or 1
        for leg in legs:
            last = steps if leg is legs[-1] else leg.last
            left, right = unit * (leg.first - 0.5), unit * (last + 0.5)
            shade = 0.22 * modes.index(leg.mode) / len(modes)
            ax.axvspan(left, right, color="black", alpha=shade, linewidth=0, zorder=0)
            if len(legs) <= _MOST_NAMED_LEGS:
                place, name = ax.get_xaxis_transform(), plot_label(leg.mode)
                style = {"ha": "center", "va": "top", "rotation": 90, "fontsize": "x-small"}
                ax.text((left + right) / 2, 0.98, name, transform=place, alpha=0.6, **style)


class Stack(NamedTuple):
    """The `parts` of a mean square, and the `claimed` one. Each covers steps 0..N."""

    parts: Mapping[str, Any]
    claimed: Any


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


def _scale_values(ax: Any, values: list[Any], may_be_log: bool = True) -> None:
    """A log scale for a wide range, and some room for a narrow one."""
    shown = drawable(np.concatenate([np.ravel(v) for v in values]))
    if not (shown := shown[shown > 0]).size:
        return
    if may_be_log and shown.max() > 12 * shown.min():
        ax.set_yscale("log")
    elif np.ptp(ax.get_ylim()) < 0.1 * shown.max():
        ax.set_ylim(0.95 * shown.min(), 1.05 * shown.max())
    _plain_numbers(ax.yaxis)


def _plain_numbers(axis: Any) -> None:
    """On a log scale: 0.01 and 200, not powers of ten."""
    from matplotlib.ticker import LogLocator, NullFormatter

    if axis.get_scale() == "log":
        low, high = sorted(axis.get_view_interval())
        if high < 1e3 * low and isinstance(axis.get_major_locator(), LogLocator):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:,.10g}")
        axis.set_minor_formatter(NullFormatter())


def finish(ax: Any, across: str, values: list[Any]) -> Any:
    """Label an MSE plot, with a log scale if it spans a wide range."""
    _scale_values(ax, values)
    _plain_numbers(ax.xaxis)
    ax.set(xlabel=plot_label(across), ylabel="MSE")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small", ncols=1 + len(values) // 14)
    return ax


def draw_errors(
    ax: Any,
    results: Mapping[str, ErrorSeries],
    simulated: Mapping[str, ErrorSeries],
    timeline: Timeline,
    traits: Mapping[str, Traits] | None = None,
) -> Any:
    ax = axes(ax)
    for index, (name, result) in enumerate(results.items()):
        steps, mse = timeline.times(len(result.mse) - 1), drawable(result.mse[1:])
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
            some = slice(None, None, math.ceil(len(steps) / _MOST_POINTS))
            style = {
                "color": colour,
                "markersize": 3,
                "linewidth": 1,
                "label": title if points is result else None,
            }
            ax.errorbar(
                steps[some],
                drawable(points.mse[1:][some]),
                2 * drawable(points.stderr[1:][some]),
                fmt="o",
                **style,
            )
    if simulated or any(result.method == "simulated" for result in results.values()):
        ax.set_title("Lines: predicted. Points: simulated, ± 2 standard errors.", fontsize="medium")
    timeline.mark(ax, len(steps))
    return finish(ax, timeline.name, [result.mse[1:] for result in results.values()])


def draw_stacks(figure: Any, stacks: Mapping[str, Stack], timeline: Timeline) -> Any:
    """A panel under each title. A part has one colour in all of them."""
    if not stacks:
        raise SymsldsError("no filter has a budget; ask for one, for a filter with an exact error")
    figure, axs = _panels(figure, len(stacks))
    colours = _colours(stack.parts for stack in stacks.values())
    for ax, (title, (parts, claimed)) in zip(axs, stacks.items(), strict=True):
        times, layers = timeline.times(len(claimed) - 1), drawable([p[1:] for p in parts.values()])
        labels = list(map(plot_label, parts))
        ax.stackplot(times, layers, labels=labels, colors=[colours[name] for name in parts])
        ax.plot(times, drawable(claimed[1:]), "k--", linewidth=1, label="claimed")
        # A vague prior would flatten all that comes after it.
        late = np.nan_to_num([layers.sum(axis=0), drawable(claimed[1:])])[:, len(times) // 10 :]
        ax.set(title=plot_label(title), ylabel="mean square")
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * late.max() or np.inf))
        timeline.mark(ax, len(times))
    _shared_legend(figure, axs)
    return figure


def _colours(parts: Iterable[Iterable[str]]) -> dict[str, Any]:
    from matplotlib import colormaps

    names = dict.fromkeys(name for each in parts for name in each)
    # The strong shades come first.
    return {name: colormaps["tab20"]((2 * i + i // 10) % 20) for i, name in enumerate(names)}


def draw_limits(
    ax: Any, parts: Mapping[str, Mapping[str, float]], across: str = "steady-state MSE"
) -> Any:
    ax, left = axes(ax), np.zeros(len(parts))
    for source, colour in _colours(parts.values()).items():
        widths = np.nan_to_num(drawable([shares.get(source, 0.0) for shares in parts.values()]))
        if widths.any():
            ax.barh(range(len(parts)), widths, left=left, color=colour, label=plot_label(source))
        left = left + widths
    _name_rows(ax, list(parts), [sum(shares.values()) for shares in parts.values()])
    ax.set_xlabel(across)
    if ax.get_xscale() == "linear":
        ax.set_xlim(0, 1.05 * left.max() or 1)
    if len(ax.containers) > 1:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def draw_states(
    figure: Any,
    rms: Mapping[str, Mapping[str, Any]],
    claimed: Mapping[str, Mapping[str, Any]],
    timeline: Timeline,
) -> Any:
    """A panel for each state. `rms[filter][state]` and `claimed` likewise cover steps 0..N."""
    states = _states(rms)
    figure, axs = _panels(figure, len(states))
    for ax, state in zip(axs, states, strict=True):
        shown = []
        for index, name in enumerate(rms):
            if state in rms[name]:
                true, own = drawable(rms[name][state][1:]), drawable(claimed[name][state][1:])
                steps, colour = timeline.times(len(true)), f"C{index % 10}"
                marker = "_" if len(steps) == 1 else None
                ax.plot(steps, true, color=colour, marker=marker, label=plot_label(name))
                ax.plot(steps, own, ":", color=colour, marker=marker)
                shown += [true, own]
        ax.plot([], [], "k:", label="claimed")
        ax.set(title=plot_label(state), ylabel="RMS error")
        # A state that a mode lacks has no error there.
        _scale_values(ax, shown, may_be_log=all(values.all() for values in shown))
        timeline.mark(ax, len(steps))
    _shared_legend(figure, axs)
    return figure


def draw_state_limits(
    figure: Any, rms: Mapping[str, Mapping[str, float]], claimed: Mapping[str, Mapping[str, float]]
) -> Any:
    """A panel for each state, with a bar for each filter's `rms[filter][state]` in the long run."""
    states = _states(rms)
    figure, axs = _panels(figure, len(states))
    for ax, state in zip(axs, states, strict=True):
        true, own = ({n: t[n][state] for n in rms if state in rms[n]} for t in (rms, claimed))
        draw_rms_bars(ax, true, own, state).get_legend().remove()
    _shared_legend(figure, axs)
    return figure


def draw_rms_bars(
    ax: Any, rms: Mapping[str, float], claimed: Mapping[str, float], title: str
) -> Any:
    """A bar for each name, with its value. States in different units get a log scale."""
    ax, true, own = axes(ax), drawable(list(rms.values())), drawable(list(claimed.values()))
    bars = ax.barh(range(len(true)), np.nan_to_num(true), 0.5, label="true", color="lightsteelblue")
    ax.plot(own, range(len(own)), "k|", markersize=14, label="claimed")
    _name_rows(ax, list(rms), list(rms.values()))
    ax.bar_label(bars, [f"{x:.3g}" if np.isfinite(x) else "" for x in true], label_type="center")
    if (shown := true[true > 0]).size and shown.max() > 100 * shown.min():
        ax.set_xscale("log")
        ax.set_xlim(left=shown.min() * (shown.min() / shown.max()) ** 0.2)
    ax.set(title=plot_label(title), xlabel="steady-state RMS error")
    ax.set_xlim(left=0 if ax.get_xscale() == "linear" else None)
    _plain_numbers(ax.xaxis)
    ax.legend(fontsize="small")
    return ax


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
