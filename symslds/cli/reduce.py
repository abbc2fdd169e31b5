"""`symslds reduce`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import symslds as ss
from symslds.cli import common
from symslds.cli.common import Json, Model, Plot, Seed, Settings, Steps
from symslds.cli.compare import Precision


def reduce(
    model: Model,
    threshold: Annotated[
        float, Option(help="Merge pairs that gain less than this by switching.")
    ] = 0.05,
    detection: Annotated[
        float | None, Option(help="Judge by this assumed rate, not by known-mode.")
    ] = None,
    runs: Annotated[
        int, Option(parser=common.whole, metavar="N", help="Runs to score the reduced bank.")
    ] = 2000,
    precision: Precision = None,
    seed: Seed = 0,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write the model with the reduced bank.")
    ] = None,
    plot: Plot = None,
    settings: Settings = None,
    steps: Steps = None,
    as_json: Json = False,
) -> None:
    """Merge the modes that are not worth telling apart."""
    common.check_outputs(model, output, plot=plot)
    with common.loaded(model, settings, steps) as study:
        result = ss.reduce_modes(
            study,
            threshold=threshold,
            detection=detection,
            runs=runs,
            precision=precision,
            seed=seed,
        )
        if output:
            ss.save(result.study, output)
        common.draw(plot, result, (8, 7))
        common.emit(result, as_json)
