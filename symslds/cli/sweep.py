"""`symslds sweep`."""

from typing import Annotated, Any

from typer import Option

import symslds as ss
from symslds.cli import common
from symslds.cli.common import Basis, Csv, Json, Model, Plot, Seed, Settings, Steps
from symslds.cli.compare import Precision
from symslds.support.errors import SymsldsError, at_key, quoted


def sweep(
    model: Model,
    vary: Annotated[
        list[str],
        Option(metavar="NAME=LO:HI:COUNT", help="An axis of the grid; add :log for a log scale."),
    ],
    filters: Annotated[
        list[str] | None, Option("--filter", help="Sweep only these filters.")
    ] = None,
    basis: Basis = "mean",
    runs: Annotated[
        int, Option(parser=common.whole, metavar="N", help="Runs at each point, for IMM and GPB.")
    ] = 2000,
    seed: Seed = 0,
    precision: Precision = None,
    plot: Plot = None,
    csv: Csv = None,
    settings: Settings = None,
    steps: Steps = None,
    as_json: Json = False,
) -> None:
    """Each filter's MSE over a grid of parameter values."""
    common.check_outputs(model, csv, plot=plot)
    axes = {name: _axis(text) for name, text in common.assignments(vary, "--vary").items()}
    if plot and len(axes) > 2:
        raise SymsldsError("a plot shows one or two parameters; use --csv for more", "--plot")
    with common.loaded(model, settings, steps) as study:
        result = ss.sweep(
            study, axes, filters or None, basis=basis, runs=runs, seed=seed, precision=precision
        )
        if csv:
            result.to_csv(csv)
        common.draw(plot, result)
        common.emit(result, as_json)


def _axis(text: str, option: str = "--vary") -> Any:
    import numpy as np

    from symslds.model.arrays import read_number
    from symslds.support import limits

    parts = text.removesuffix(":log").split(":")
    with at_key(option):
        if len(parts) != 3:
            raise SymsldsError(f"expected LO:HI:COUNT, got {quoted(text)}")
        low, high, count = map(read_number, parts)
        points = limits.whole_number(count, f"{option} COUNT", 1, limits.GRID_POINTS)
        if points == 1 and low != high:
            raise SymsldsError(f"one point cannot run from {low:g} to {high:g}")
        if not text.endswith(":log"):
            return np.linspace(low, high, points)
        if min(low, high) <= 0:
            raise SymsldsError(f"a log scale needs positive ends, got {quoted(text)}")
        return np.geomspace(low, high, points)
