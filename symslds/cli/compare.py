"""`symslds compare`."""

from typing import Annotated

from typer import Option

import symslds as ss
from symslds.cli import common
from symslds.cli.common import Basis, Budget, Csv, Json, Model, Plot, Seed, Settings, Steps
from symslds.cli.figures import Panel, draw_stacked, state_panels
from symslds.report.sources import stacks

Precision = Annotated[
    float | None,
    Option(metavar="X", help="Simulate until the mean MSE has this relative standard error."),
]


def compare(
    model: Model,
    add: Annotated[
        list[str] | None,
        Option(metavar="KIND", help="Also compare this kind of filter, such as imm."),
    ] = None,
    runs: Annotated[
        int | None,
        Option(
            parser=common.whole, metavar="N", help="Also simulate every filter this many times."
        ),
    ] = None,
    precision: Precision = None,
    seed: Seed = 0,
    tolerance: Annotated[
        float, Option(help="Recommend the cheapest within this of the best.")
    ] = 0.05,
    basis: Basis = "mean",
    budget: Budget = False,
    consistency: Annotated[
        bool, Option("--consistency", help="Also the expected NIS and NEES, and the gain.")
    ] = False,
    method: Annotated[str, Option(help="auto, exact, enumerated, pruned or sampled.")] = "auto",
    keep: Annotated[int | None, Option(help="Prune to this many likeliest paths.")] = None,
    mass: Annotated[float | None, Option(help="Prune to paths with this much probability.")] = None,
    samples: Annotated[int | None, Option(help="The number of paths to sample.")] = None,
    plot: Plot = None,
    csv: Csv = None,
    settings: Settings = None,
    steps: Steps = None,
    as_json: Json = False,
) -> None:
    """Each filter's error at every step, and which one to run."""
    common.check_outputs(model, csv, plot=plot)
    with common.loaded(model, settings, steps) as study:
        result = ss.compare(
            study,
            add=add or (),
            runs=runs,
            precision=precision,
            seed=seed,
            tolerance=tolerance,
            basis=basis,
            budget=budget,
            consistency=consistency,
            method=method,
            keep=keep,
            mass=mass,
            samples=samples,
            covariance=False,
        )
        if csv:
            result.to_csv(csv)
        if plot:
            panels = state_panels(result.plot_states, result._states)
            if budgets := len(stacks(result.filters, result._resolved)):
                panels.append(Panel(result.plot_budget, budgets))
            draw_stacked(plot, result, panels)
        common.emit(result, as_json)
