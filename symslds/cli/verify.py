"""`symslds verify`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit

import symslds as ss
from symslds.cli import common
from symslds.cli.common import Json


def verify(
    claims: Annotated[
        Path | None, Argument(help="A claims file. Default: the paper's equations.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Prove, test or refute matrix equations."""
    result = ss.verify(claims)
    common.emit(result, as_json)
    if claims and not result.holds:
        raise Exit(1)
