"""The result of `reduce_modes`, and its graph."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from symslds.api.comparison import Comparison
from symslds.api.cost import operations
from symslds.model.filters import Filter
from symslds.model.study import Study
from symslds.report import plots
from symslds.report.tables import Displayed, Report, Table, figure
from symslds.support.output import document
from symslds.support.text import plot_label


@dataclass(frozen=True)
class PairGain:
    """The gain of switching between two groups of modes.

    `method` is "exact", "sampled", or says which rigorous bound on the gain this is.
    """

    first: list[str]
    second: list[str]
    gain: float
    method: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reduction(Displayed):
    """`groups` lists the modes that were merged, by name.

    `gains` has every pair of the original modes, and `merges` the merges in order. `filter` is the
    reduced bank, and `study` the input with that filter added. `score` compares "reduced" with
    the "full" IMM on the full system.
    """

    groups: list[list[str]]
    gains: list[PairGain]
    merges: list[PairGain]
    threshold: float
    detection: float | None
    score: Comparison
    filter: Filter
    study: Study

    def plot(self, ax: Any = None) -> Any:
        """The graph of modes, coloured by group; dark edges gain less than the threshold."""
        ax = plots.axes(ax)
        modes = [mode for group in self.groups for mode in group]
        turns = np.exp(2j * np.pi * (0.25 - (np.arange(len(modes)) + 0.5) / len(modes)))
        place = dict(zip(modes, turns, strict=True))
        for pair in self.gains:
            a, b = place[pair.first[0]], place[pair.second[0]]
            close = pair.gain < self.threshold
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
        for index, group in enumerate(self.groups):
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
        title = f"{len(modes)} modes in {len(self.groups)} group(s). "
        title += f"Dark edges: switching gains under {100 * self.threshold:g}%."
        ax.set_title(title, fontsize="medium")
        return ax

    def to_json(self) -> dict[str, Any]:
        """What `symslds reduce --json` prints."""
        cost = self.score.difference("reduced", "full")
        score = {
            name: {
                "method": result.method,
                "mean_mse": result.mean_mse,
                "mean_stderr": result.mean_stderr,
                "operations": self._operations(name),
            }
            for name, result in self.score.filters.items()
        }
        return document(
            groups=self.groups,
            threshold=self.threshold,
            detection=self.detection,
            gains=list(map(asdict, self.gains)),
            merges=list(map(asdict, self.merges)),
            score=score
            | {"difference": {"mean_mse": cost.mean_mse, "mean_stderr": cost.mean_stderr}},
        )

    def _operations(self, name: str) -> int | None:
        model = self.study.model
        return operations(self.score._designs[name], len(model.modes), model.measurements)

    def _report(self) -> Report:
        judge = (
            "known-mode"
            if self.detection is None
            else f"a detector assumed right {self.detection:.0%} of the time"
        )
        groups = [
            [str(index), ", ".join(group)] for index, group in enumerate(self.groups, start=1)
        ]
        title = f"Merged while switching, by {judge}, gains under {100 * self.threshold:g}%"
        sizes = {"full": len(self.study.model.modes), "reduced": len(self.groups)}
        rows = [
            [
                name,
                "imm" if sizes[name] > 1 else "kalman",
                result.method,
                str(sizes[name]),
                f"{self._operations(name):,}",
                figure(*result._on("mean")),
            ]
            for name, result in self.score.filters.items()
        ]
        cost, full = self.score.difference("reduced", "full"), self.score.simulated["full"]
        percent = 100 / full.mean_mse if full.mean_mse else 0.0
        noise = ", which is within the noise" * (abs(cost.mean_mse) < 2 * cost.mean_stderr)
        return [
            Table(title, ["group", "modes"], groups, 2),
            Table(
                f"On the full system, {full.count:,} runs",
                ["bank", "filter", "method", "models", "operations a step", "mean MSE"],
                rows,
                3,
            ),
            f"Merging changes the mean MSE by {cost.mean_mse * percent:+.2f}% "
            f"± {cost.mean_stderr * percent:.2f}% (paired){noise}.",
        ]
