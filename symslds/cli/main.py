"""The `symslds` command."""

import io
import signal
import sys
import warnings
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import symslds as ss
from symslds.cli import common, compare, derive, generate, reduce, steady, sweep, tune, verify
from symslds.support.errors import SymsldsError
from symslds.support.output import document

app = Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"symslds {ss.__version__}")
        raise Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """The error of Kalman filters on switching linear systems. Try: symslds compare paper"""


def example(
    name: Annotated[str | None, Argument(help="Default: list them.")] = None,
    as_json: common.Json = False,
) -> None:
    """List the model files that ship with symslds, or print one."""
    if as_json:
        from symslds.files.examples import names

        common.print_json(
            document(examples={n: ss.example(n) for n in ([name] if name else names())})
        )
    else:
        sys.stdout.write(ss.example(name))


for _command in (
    compare.compare,
    steady.steady,
    verify.verify,
    derive.derive,
    generate.generate,
    sweep.sweep,
    tune.tune,
    reduce.reduce,
    example,
):
    app.command()(_command)


def run(arguments: list[str] | None = None) -> int:
    """The exit status. Bad input is one line on standard error, and so is each warning."""
    seen: set[str] = set()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ss.SymsldsWarning)
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="symslds")
        except SystemExit as leaving:
            return int(leaving.code or 0)
        except SymsldsError as error:
            print(f"error: {error}", file=sys.stderr)
        except MemoryError:
            print("error: out of memory; use fewer steps, states or points", file=sys.stderr)
        except OSError as error:
            print(f"error: {error}", file=sys.stderr)
        except KeyboardInterrupt:
            return 130
    return 2


def main() -> None:
    if hasattr(signal, "SIGPIPE"):
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # a closed pipe ends the command quietly
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    sys.exit(run())
