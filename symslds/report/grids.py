"""The table and the plots of a sweep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from symslds.filters.kinds import traits_of
from symslds.report import plots
from symslds.report.tables import Report, Table, figure
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array
from symslds.support.text import plot_label

_CONTOUR_PERCENTAGES = (1, 2, 5, 10, 20, 50, 90)


@dataclass(frozen=True)
class Surface:
    """One filter's MSE over the grid, with its standard error if it is an estimate."""

    kind: str
    method: str
    mse: Array
    stderr: Array | None


@dataclass(frozen=True)
class Grid:
    """`measure` names what was computed. `winner` is an index into `ranked`, or -1 for none."""

    measure: str
    axes: dict[str, Array]
    filters: dict[str, Surface]
    ranked: list[str]
    winner: Array
    margin: Array

    def label(self, name: str) -> str:
        return plots.label(name, self.filters[name].kind, self.filters[name].method)


def summary(grid: Grid) -> Report:
    rows = []
    for name, surface in grid.filters.items():
        ends = [figure(extreme.reduce(surface.mse, axis=None)) for extreme in (np.fmin, np.fmax)]
        is_ranked = name in grid.ranked
        wins = f"{np.mean(grid.winner == grid.ranked.index(name)):.1%}" if is_ranked else "-"
        rows.append([name, surface.method, *ends, wins])
    title = f"The {grid.measure}, at {grid.margin.size:,} values of {', '.join(grid.axes)}"
    caveats = [
        f"{name}: rests on its assumed detector."
        for name, surface in grid.filters.items()
        if traits_of(surface.kind).assumes_detector
    ]
    return [Table(title, ["filter", "method", "least", "greatest", "wins"], rows, 2), *caveats]


def draw(ax: Any, grid: Grid) -> Any:
    """Lines for one parameter; for two, a map of the winner."""
    varied = [name for name, values in grid.axes.items() if np.ptp(values)] or [*grid.axes][:1]
    if len(varied) > 2:
        raise SymsldsError("a plot shows one or two parameters")
    # The values of an axis may come in any order, and more than once.
    order = np.ix_(*(np.unique(values, return_index=True)[1] for values in grid.axes.values()))
    ax = plots.axes(ax)
    if len(varied) == 1:
        return _lines(ax, grid, order, varied[0])
    return _winner_map(ax, grid, order, *varied)


def _lines(ax: Any, grid: Grid, order: Any, parameter: str) -> Any:
    values = np.unique(grid.axes[parameter])
    for name, surface in grid.filters.items():
        ax.errorbar(
            values,
            plots.drawable(surface.mse[order].ravel()),
            None if surface.stderr is None else 2 * plots.drawable(surface.stderr[order].ravel()),
            fmt=plots.line_style(surface.kind) + ("o" if len(values) == 1 else ""),
            label=grid.label(name),
        )
    if _is_geometric(values):
        ax.set_xscale("log")
    ax.set_title(f"The {grid.measure}")
    return plots.finish(ax, parameter, [surface.mse for surface in grid.filters.values()])


def _winner_map(ax: Any, grid: Grid, order: Any, across: str, up: str) -> Any:
    from matplotlib import colors, patches

    xs, ys = np.unique(grid.axes[across]), np.unique(grid.axes[up])
    winner, margin = np.squeeze(grid.winner[order]), np.squeeze(grid.margin[order])
    percent = 100 * np.nan_to_num(margin)
    strength = np.minimum(percent / (np.percentile(percent, 98) or 1), 1)
    palette = colors.to_rgba_array([*(f"C{i % 10}" for i in range(len(grid.ranked))), "white"])
    shades = palette[winner]
    shades[..., :3] = 1 - (1 - shades[..., :3]) * (0.25 + 0.75 * strength)[..., None]
    edges = _cell_edges(ax.xaxis, xs, ax.set_xscale), _cell_edges(ax.yaxis, ys, ax.set_yscale)
    ax.pcolormesh(*edges, shades.transpose(1, 0, 2), shading="flat", rasterized=True)
    if levels := [x for x in _CONTOUR_PERCENTAGES if percent.min() < x < percent.max()]:
        lines = ax.contour(xs, ys, percent.T, levels, colors="k", linewidths=0.6)
        ax.clabel(lines, fmt="%g%%", fontsize="small")
    winners = [
        patches.Patch(color=palette[i], label=grid.label(grid.ranked[i]))
        for i in np.unique(winner[winner >= 0])
    ]
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13)}
    ax.legend(handles=winners, fontsize="small", ncols=3, **below)
    ax.set(xlabel=plot_label(across), ylabel=plot_label(up))
    ax.set(xlim=(edges[0][0], edges[0][-1]), ylim=(edges[1][0], edges[1][-1]))
    ax.set_title(f"The least {grid.measure}, and its margin over the next", fontsize="medium")
    return ax


def _cell_edges(axis: Any, values: Array, set_scale: Any) -> Array:
    """Halfway between the values, on the scale that the axis has or that they call for."""
    if _is_geometric(values):
        set_scale("log")
    if axis.get_scale() == "log" and values[0] > 0:
        middles = np.sqrt(values[:-1]) * np.sqrt(values[1:])
    else:
        middles = (values[:-1] + values[1:]) / 2
    edges = np.concatenate([values[:1], middles, values[-1:]])
    # A log axis cannot show the rest.
    return (
        np.maximum(edges, edges[edges > 0].min())
        if axis.get_scale() == "log" and values[-1] > 0
        else edges
    )


def _is_geometric(values: Array) -> bool:
    """Whether sorted values have a constant ratio, over a range that a log scale suits."""
    is_wide = len(values) > 2 and values[0] > 0 and values[-1] > 5 * values[0]
    return bool(is_wide and np.allclose(np.diff(np.log(values), 2), 0))
