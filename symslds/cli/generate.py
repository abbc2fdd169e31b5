"""`symslds generate`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

import symslds as ss
from symslds.cli import common
from symslds.cli.common import At, FilterName, Json, Model, Settings, Steady, Steps
from symslds.support.output import document


def generate(
    model: Model,
    filter_name: FilterName = None,
    target: Annotated[
        str | None,
        Option(help="numpy, numba, jax, c or matlab. Default: by the suffix, else numpy."),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Default: standard output.")
    ] = None,
    steady: Steady = False,
    at: At = None,
    settings: Settings = None,
    steps: Steps = None,
    as_json: Json = False,
    plain: Annotated[
        bool, Option("--plain", help="Leave out the checks of ranges and round-off.")
    ] = False,
) -> None:
    """Print a standalone module that evaluates one filter's error."""
    from symslds.api.generate import target_for

    common.check_outputs(model, output)
    target = target or target_for(output.suffix if output else "")
    with common.loaded(model, settings, steps) as study:
        name = output.stem if output else Path(model).stem
        code = ss.generate(
            study,
            filter_name,
            target=target,
            name=name,
            source=Path(model).name,
            steady=steady,
            at=common.step_or_symbol(at),
            plain=plain,
        )
        written = [str(path) for path in code.save(output)] if output else []
    if as_json:
        texts = {} if output else {"source": code.source, "header": code.header}
        common.print_json(
            document(target=target, operations=code.operations, files=written, **texts)
        )
    elif not output:
        sys.stdout.write((code.header + "\n" if code.header else "") + code.source)
