"""`symslds compare`."""

from typing import Annotated, Any

from typer import Option

import symslds as ss
from symslds.cli import common
from symslds.cli.common import Basis, Budget, Csv, Json, Model, Plot, Seed, Settings, Steps


def compare(
    model: Model,
    runs: Annotated[
        int | None,
        Option(
            parser=common.whole, metavar="N", help="Also simulate every filter this many times."
        ),
    ] = None,
    seed: Seed = 0,
    tolerance: Annotated[
        float, Option(help="Recommend the cheapest within this of the best.")
    ] = 0.05,
    basis: Basis = "mean",
    budget: Budget = False,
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
            runs=runs,
            seed=seed,
            tolerance=tolerance,
            basis=basis,
            budget=budget,
            method=method,
            keep=keep,
            mass=mass,
            samples=samples,
            covariance=False,
        )
        if csv:
            result.to_csv(csv)
        if plot and any(found.budget for found in result.filters.values()):
            from symslds.report.plots import save_figure

            def both(figure: Any) -> None:
                top, bottom = figure.subfigures(2, 1, height_ratios=[2, 3])
                result.plot(top.add_subplot())
                result.plot_budget(bottom)

            save_figure(plot, both, (9, 10))
        else:
            common.draw(plot, result)
        common.emit(result, as_json)
