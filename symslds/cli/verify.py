"""`symslds verify`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import symslds as ss
from symslds.cli import common
from symslds.cli.common import Json
from symslds.support.errors import SymsldsError, dotted
from symslds.support.output import document


def verify(
    claims: Annotated[
        Path | None,
        Argument(
            help="A text (.tex, .md, .rst, .py) or a claims file. Default: the paper's equations."
        ),
    ] = None,
    preamble: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE.tex", help="Read a text's macros from this file, such as a book's root."
        ),
    ] = None,
    lists_all: Annotated[bool, Option("--all", help="List every row of a text.")] = False,
    draft: Annotated[
        Path | None,
        Option(metavar="TEXT", help="Print a claims file to edit, with this text's equations."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check the rows of a text, or prove, test or refute the equations of a claims file."""
    if draft:
        if claims:
            raise SymsldsError("expected a claims file or --draft, not both")
        text = ss.verify(draft=draft, preamble=preamble or ())
        if as_json:
            common.print_json(document(draft=text))
        else:
            sys.stdout.write(text)
        return
    from symslds.api.verify import TextVerification

    result = ss.verify(claims, keep_going=True, preamble=preamble or (), all=lists_all)
    common.emit(result, as_json)
    if isinstance(result, TextVerification):
        raise Exit(1 if result.verdict == "suspect" else 0)
    for name, verdict in result.claims.items():
        if verdict.reason:
            error = SymsldsError(verdict.reason, dotted("claims", name), str(claims))
            print(f"error: {error}", file=sys.stderr)
    if result.verdict == "unreadable":
        raise Exit(2)
    if claims and not result.holds:
        raise Exit(1)
