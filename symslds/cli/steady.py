"""`symslds steady`."""

from functools import partial

import symslds as ss
from symslds.cli import common
from symslds.cli.common import Budget, Json, Model, Plot, Settings, Steps
from symslds.cli.figures import Panel, draw_stacked, state_panels
from symslds.report.errors import state_labels
from symslds.report.sources import draw_shares, shares


def steady(
    model: Model,
    budget: Budget = False,
    plot: Plot = None,
    settings: Settings = None,
    steps: Steps = None,
    as_json: Json = False,
) -> None:
    """Each filter's error and gain in the long run, and whether it is bounded."""
    common.check_outputs(model, plot=plot)
    with common.loaded(model, settings, steps) as study:
        result = ss.steady_state(study, budget=budget)
        if plot:
            states, panels = state_labels(result._resolved), []
            if len(result.filters) > 1:
                panels += state_panels(result.plot_states, states)
            if rows := shares(result.filters, result._resolved):
                panels.append(Panel(partial(draw_shares, rows=rows), 1, len(rows) / 8))
            draw_stacked(plot, result, panels)
        common.emit(result, as_json)
