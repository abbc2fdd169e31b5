"""`symslds tune`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import symslds as ss
from symslds.cli import common
from symslds.cli.common import Json, Model, Seed, Settings, Steps
from symslds.cli.compare import Precision
from symslds.cli.sweep import _axis
from symslds.support.errors import SymsldsError, quoted


def tune(
    model: Model,
    free: Annotated[
        list[str],
        Option(
            metavar="NAME[=LO:HI]", help="A parameter to tune. With no range it keeps its sign."
        ),
    ],
    filter: Annotated[
        str | None, Option("--filter", help="Default: the only one that uses these parameters.")
    ] = None,
    basis: Annotated[
        str, Option(help="Minimise the 'mean' MSE, the 'last' step's, or the 'steady' one.")
    ] = "mean",
    worst_over: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LO:HI:COUNT",
            help="Minimise the worst MSE over these true values; add :log for a log scale.",
        ),
    ] = None,
    runs: Annotated[
        int, Option(parser=common.whole, metavar="N", help="Runs at each point, for IMM and GPB.")
    ] = 2000,
    precision: Precision = None,
    seed: Seed = 0,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write the model with the tuned values.")
    ] = None,
    settings: Settings = None,
    steps: Steps = None,
    as_json: Json = False,
) -> None:
    """Find the values of a filter's parameters that minimise its true MSE."""
    from symslds.files.editing import check_toml_name

    common.check_outputs(model, output)
    if output:
        check_toml_name(output)
    ranges = _ranges(free)
    grids = common.assignments(worst_over, "--worst-over")
    uncertain = {name: _axis(text, "--worst-over") for name, text in grids.items()}
    with common.loaded(model, settings, steps) as study:
        result = ss.tune(
            study,
            ranges,
            filter,
            basis=basis,
            worst_over=uncertain,
            runs=runs,
            precision=precision,
            seed=seed,
        )
        if output:
            result.save(output, model)
        common.emit(result, as_json)


def _ranges(texts: list[str]) -> dict[str, list[str] | None]:
    ranges: dict[str, list[str] | None] = {}
    for text in texts:
        name, equals, ends = (part.strip() for part in text.partition("="))
        if not name or (equals and ends.count(":") != 1):
            raise SymsldsError(f"expected NAME or NAME=LO:HI, got {quoted(text)}", "--free")
        if name in ranges:
            raise SymsldsError(f"{quoted(name)} is given twice", "--free")
        ranges[name] = ends.split(":") if equals else None
    return ranges
