"""The result of `sweep`, and its plots."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symslds.api.recommend import BASES
from symslds.report import plots
from symslds.report.tables import Displayed, Report, Table, figure
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array
from symslds.support.output import FilePath, document, write_csv
from symslds.support.text import plot_label


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep(Displayed):
    """`mse[name]` has an axis for each parameter in `axes`, in order; NaN marks a bad point.

    `method` says how each filter was evaluated, and `stderr` holds the estimates' errors.
    """

    axes: dict[str, Array]
    mse: dict[str, Array]
    stderr: dict[str, Array]
    method: dict[str, str]
    basis: str
    _kinds: dict[str, str]
    _ranked: list[str]

    @cached_property
    def winner(self) -> NDArray[Any]:
        """The name with the least MSE at each point; "" if any is NaN. known-mode is left out."""
        return np.array([*self._ranked, ""], dtype=object)[self._standings[0]]

    @property
    def margin(self) -> Array:
        """1 - least MSE / next least, at each point; NaN without a runner-up."""
        return self._standings[1]

    def plot(self, ax: Any = None) -> Any:
        """Lines for one parameter; for two, a map of the winner. Returns the axes."""
        varied = [name for name, values in self.axes.items() if len(values) > 1] or [*self.axes][:1]
        if len(varied) > 2:
            raise SymsldsError("a plot shows one or two parameters")
        draw: Any = self._lines if len(varied) == 1 else self._map
        return draw(plots.axes(ax), *varied)

    def to_json(self) -> dict[str, Any]:
        """What `symslds sweep --json` prints."""
        filters = {
            name: {"method": self.method[name], "mse": mse}
            | ({"stderr": self.stderr[name]} if name in self.stderr else {})
            for name, mse in self.mse.items()
        }
        return document(
            basis=self.basis,
            axes=self.axes,
            filters=filters,
            winner=self.winner,
            margin=self.margin,
        )

    def to_csv(self, path: FilePath) -> None:
        """A row for each point."""
        columns = {f"{name} mse ({self.method[name]})": mse for name, mse in self.mse.items()}
        columns |= {f"{name} stderr": stderr for name, stderr in self.stderr.items()}
        columns |= {"winner": self.winner, "margin": self.margin}

        def rows() -> Iterator[tuple[Any, ...]]:
            points = product(*(values.tolist() for values in self.axes.values()))
            for start in range(0, self.margin.size, 2**14):
                cells = zip(
                    *(column.flat[start : start + 2**14].tolist() for column in columns.values()),
                    strict=True,
                )
                yield from ((*point, *row) for row, point in zip(cells, points, strict=False))

        write_csv(path, [*self.axes, *columns], rows())

    @cached_property
    def _standings(self) -> tuple[NDArray[np.intp], Array]:
        shape = tuple(map(len, self.axes.values()))
        index, best, second = np.full(shape, -1), np.full(shape, np.inf), np.full(shape, np.inf)
        for place, name in enumerate(self._ranked):
            mse = self.mse[name]
            index = np.where(mse < best, place, index)
            best, second = np.fmin(best, mse), np.where(mse < best, best, np.fmin(second, mse))
        for name in self._ranked:
            index[np.isnan(self.mse[name])] = -1
        with np.errstate(invalid="ignore"):
            return index, np.where(np.isfinite(second) & (index >= 0), 1 - best / second, np.nan)

    def _label(self, name: str) -> str:
        return plots.label(name, self._kinds[name], self.method[name])

    def _lines(self, ax: Any, parameter: str) -> Any:
        values = self.axes[parameter]
        for name, mse in self.mse.items():
            errors = 2 * self.stderr[name].ravel() if name in self.stderr else None
            style = plots.line_style(self._kinds[name])
            ax.errorbar(
                values,
                plots.drawable(mse.ravel()),
                errors,
                fmt=style + "o" * (len(values) == 1),
                label=self._label(name),
            )
        ax.set(xscale=_scale(values), title=f"The {BASES[self.basis]}")
        return plots.finish(ax, parameter, list(self.mse.values()))

    def _map(self, ax: Any, across: str, up: str) -> Any:
        from matplotlib import colors, patches

        xs, ys = self.axes[across], self.axes[up]
        index, margin = map(np.squeeze, self._standings)
        percent = 100 * np.nan_to_num(margin)
        top = max(np.percentile(percent, 98), 1e-9)
        palette = colors.to_rgba_array([*(f"C{i % 10}" for i in range(len(self._ranked))), "white"])
        shades = palette[index]
        shades[..., :3] = (
            1 - (1 - shades[..., :3]) * (0.25 + 0.75 * np.minimum(percent / top, 1))[..., None]
        )
        ax.pcolormesh(xs, ys, shades.transpose(1, 0, 2), shading="nearest", rasterized=True)
        if levels := [x for x in (1, 2, 5, 10, 20, 50, 90) if percent.min() < x < percent.max()]:
            lines = ax.contour(xs, ys, percent.T, levels, colors="k", linewidths=0.6)
            ax.clabel(lines, fmt="%g%%", fontsize="small")
        winners = [
            patches.Patch(color=palette[i], label=self._label(self._ranked[i]))
            for i in np.unique(index)
            if i >= 0
        ]
        ax.legend(
            handles=winners,
            fontsize="small",
            ncols=3,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.13),
        )
        title = f"The least {BASES[self.basis]}, and its margin over the next"
        ax.set(
            xlabel=plot_label(across), ylabel=plot_label(up), xscale=_scale(xs), yscale=_scale(ys)
        )
        ax.set(xlim=_ends(xs), ylim=_ends(ys))
        ax.set_title(title, fontsize="medium")
        return ax

    def _report(self) -> Report:
        rows = [
            [
                name,
                self.method[name],
                *(figure(f.reduce(mse, axis=None)) for f in (np.fmin, np.fmax)),
                f"{np.mean(self.winner == name):.1%}" if name in self._ranked else "-",
            ]
            for name, mse in self.mse.items()
        ]
        title = f"The {BASES[self.basis]}, at {self.margin.size:,} values of {', '.join(self.axes)}"
        report: Report = [Table(title, ["filter", "method", "least", "greatest", "wins"], rows, 2)]
        return report + [
            f"{name}: rests on its assumed detector."
            for name, kind in self._kinds.items()
            if kind == "switching"
        ]


def _scale(values: Array) -> str:
    geometric = len(values) > 2 and values.min() > 0 and np.allclose(np.diff(np.log(values), 2), 0)
    return "log" if geometric and values.max() > 5 * values.min() else "linear"


def _ends(values: Array) -> tuple[float, float] | None:
    return (values.min(), values.max()) if np.ptp(values) else None
