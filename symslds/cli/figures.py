"""One file for a result's plot of the MSE and, below it, its plots by state or by source."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from symslds.cli import common
from symslds.support.errors import warn

_MOST_STATES = 36
# In inches.
_MAIN_HEIGHT, _ROW_HEIGHT, _COLUMN_WIDTH, _LEAST_WIDTH = 4.0, 2.8, 3.2, 9.0


class Panel(NamedTuple):
    """`draw(figure)` draws so many `plots`, on a grid that is as square as can be.

    Each may `stretch` to several times the usual height.
    """

    draw: Callable[[Any], Any]
    plots: int
    stretch: float = 1.0


def state_panels(draw: Callable[[Any], Any], states: Mapping[str, Sequence[str]]) -> list[Panel]:
    """One panel if the filters' `states` have names, and else none."""
    count = len({state for names in states.values() for state in names})
    if count > _MOST_STATES:
        warn(f"shows only the MSE, since there are over {_MOST_STATES} named states", "--plot")
    return [Panel(draw, count)] if 0 < count <= _MOST_STATES else []


def draw_stacked(path: Path, result: Any, panels: Sequence[Panel]) -> None:
    if not panels:
        common.draw(path, result)
        return
    from symslds.report.plots import save_figure

    heights, width = [_MAIN_HEIGHT], _LEAST_WIDTH
    for panel in panels:
        columns = math.ceil(math.sqrt(panel.plots))
        heights.append(_ROW_HEIGHT * max(panel.stretch, 1) * math.ceil(panel.plots / columns))
        width = max(width, _COLUMN_WIDTH * columns)

    def draw(figure: Any) -> None:
        top, *others = figure.subfigures(len(heights), 1, height_ratios=heights)
        result.plot(top.add_subplot())
        for panel, part in zip(panels, others, strict=True):
            panel.draw(part)

    save_figure(path, draw, (width, sum(heights)))
