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
        Path | None, Argument(help="A claims file. Default: the paper's equations.")
    ] = None,
    draft: Annotated[
        Path | None,
        Option(metavar="FILE.tex", help="Print a claims file to edit, with this file's equations."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Prove, test or refute matrix equations and inequalities."""
    if draft:
        if claims:
            raise SymsldsError("expected a claims file or --draft, not both")
        text = ss.verify(draft=draft)
        if as_json:
            common.print_json(document(draft=text))
        else:
            sys.stdout.write(text)
        return
    result = ss.verify(claims, keep_going=True)
    common.emit(result, as_json)
    for name, verdict in result.claims.items():
        if verdict.reason:
            error = SymsldsError(verdict.reason, dotted("claims", name), str(claims))
            print(f"error: {error}", file=sys.stderr)
    if result.verdict == "unreadable":
        raise Exit(2)
    if claims and not result.holds:
        raise Exit(1)
