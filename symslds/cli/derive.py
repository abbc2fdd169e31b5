"""`symslds derive`."""

import sys
from typing import Annotated, Any

from typer import Argument, Option

import symslds as ss
from symslds.cli import common
from symslds.cli.common import At, FilterName, Json, Settings, Steady, Steps
from symslds.support.errors import SymsldsError


def derive(
    model: Annotated[
        str | None, Argument(help=f"{common.MODEL_HELP} Default: the general recursions.")
    ] = None,
    filter_name: FilterName = None,
    steady: Steady = False,
    at: At = None,
    break_even: Annotated[
        str | None, Option(metavar="FILTER", help="The detection rate that ties this filter.")
    ] = None,
    minimise: Annotated[
        str | None, Option(metavar="NAME", help="The value of a parameter with the least MSE.")
    ] = None,
    critical: Annotated[
        str | None, Option(metavar="NAME", help="The value at which the error becomes unbounded.")
    ] = None,
    per_coordinate: Annotated[
        str | None,
        Option(metavar="NAME,...", help="Sum over z coordinates that differ in these parameters."),
    ] = None,
    recursions: Annotated[
        bool, Option("--recursions", help="The filter's recursions, for symbolic sizes.")
    ] = False,
    latex: Annotated[bool, Option("--latex", help="Print a LaTeX document.")] = False,
    settings: Settings = None,
    steps: Steps = None,
    as_json: Json = False,
) -> None:
    """The general recursions, or a model's MSE as a formula in its parameters."""
    result: Any
    of_formula = any((steady, at, break_even, minimise, critical, per_coordinate))
    if model is None:
        if of_formula or filter_name or settings:
            raise SymsldsError("these options need a model: symslds derive MODEL ...")
        result = ss.derive()
    elif recursions:
        if of_formula:
            raise SymsldsError(
                "is not a closed form, so it takes none of their options", "--recursions"
            )
        with common.loaded(model, settings, steps) as study:
            result = ss.derive(study, filter_name)
    else:
        with common.loaded(model, settings, steps) as study:
            pinned = common.assignments(settings, "--set")
            result = ss.closed_form(
                study,
                filter_name,
                steady=steady,
                at=common.step_or_symbol(at),
                break_even=break_even,
                pin=pinned,
                minimise=minimise,
                critical=critical,
                per_coordinate=per_coordinate,
            )
    if latex and not as_json:
        sys.stdout.write(result.latex(document=True))
    else:
        common.emit(result, as_json)
