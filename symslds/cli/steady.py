"""`symslds steady`."""

import symslds as ss
from symslds.cli import common
from symslds.cli.common import Budget, Json, Model, Plot, Settings, Steps
from symslds.cli.figures import draw_stacked, state_panels


def steady(
    model: Model,
    budget: Budget = False,
    plot: Plot = None,
    settings: Settings = None,
    steps: Steps = None,
    as_json: Json = False,
) -> None:
    """Stability, and each filter's error in the long run."""
    common.check_outputs(model, plot=plot)
    with common.loaded(model, settings, steps) as study:
        result = ss.steady_state(study, budget=budget)
        if plot:
            draw_stacked(plot, result, state_panels(result.plot_states, result._states or {}))
        common.emit(result, as_json)
