"""Options that several commands share, and how a result is printed."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import symslds as ss
from symslds.report.tables import show
from symslds.support.errors import SymsldsError, in_file, quoted

if TYPE_CHECKING:
    from symslds.filters.study import Study


def whole(text: str) -> int:
    """Also reads 1e4."""
    if not (number := float(text)).is_integer():
        raise ValueError(text)
    return int(number)


MODEL_HELP = "A model file (TOML, JSON, .mat, .npz), or a name that 'symslds example' lists."
Model = Annotated[str, Argument(help=MODEL_HELP, show_default=False)]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Set a parameter.")
]
Steps = Annotated[
    int | None, Option(parser=whole, metavar="N", help="The horizon, instead of the file's.")
]
Json = Annotated[bool, Option("--json", help="Print JSON instead of text.")]
Plot = Annotated[Path | None, Option(help="Draw a plot in this file (.png, .pdf, .svg).")]
Csv = Annotated[Path | None, Option(help="Write the numbers to this CSV file.")]
Seed = Annotated[int, Option(help="Seed of the random samples.")]
Budget = Annotated[bool, Option("--budget", help="Split each exact error by its sources.")]
Basis = Annotated[
    str, Option(help="Judge by the 'mean' MSE over the horizon, or the 'last' step's.")
]
FilterName = Annotated[
    str | None, Option("--filter", help="Default: the only one, or the switching one.")
]
Steady = Annotated[bool, Option("--steady", help="The closed form of the limit.")]
At = Annotated[
    str | None, Option(metavar="N", help="The closed form at step N, or at a symbolic 'n'.")
]


def assignments(texts: list[str] | None, option: str) -> dict[str, str]:
    values = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.rpartition("="))
        if not (name and equals and value):
            raise SymsldsError(f"expected NAME=VALUE, got {quoted(text)}", option)
        if name in values:
            raise SymsldsError(f"{quoted(name)} is given twice", option)
        values[name] = value
    return values


@contextmanager
def loaded(path: str, settings: list[str] | None, steps: int | None) -> Iterator["Study"]:
    """The study, with errors in the block naming its file."""
    study = ss.load(path, parameters=assignments(settings, "--set"), steps=steps)
    with in_file(path):
        yield study


def check_outputs(model: str, *paths: Path | None, plot: Path | None = None) -> None:
    """Before the work, so that a slip in a name wastes no time and destroys no file."""
    from symslds.support.output import check_writable

    taken = {os.path.realpath(model): "it is the model file"}
    for path in filter(None, (*paths, plot)):
        check_writable(path)
        problem = "expected a file" if str(path) == "-" else taken.get(os.path.realpath(path))
        if problem:
            raise SymsldsError(f"cannot write: {problem}", file=str(path))
        taken[os.path.realpath(path)] = "it is named for two outputs"
    if plot:
        from symslds.report.plots import check_target

        check_target(plot)


def draw(path: Path | None, result: Any, size: tuple[float, float] = (8, 4.8)) -> None:
    if path:
        from symslds.report.plots import save_figure

        save_figure(path, lambda figure: result.plot(figure.add_subplot()), size)


def emit(result: Any, as_json: bool) -> None:
    if as_json:
        print_json(result.to_json())
    else:
        show(result._report())


def print_json(fields: dict[str, Any]) -> None:
    sys.stdout.write(json.dumps(fields, allow_nan=False) + "\n")


def step_or_symbol(at: str | None) -> int | str | None:
    return int(at) if at and at.isdecimal() and len(at) < 20 else at
