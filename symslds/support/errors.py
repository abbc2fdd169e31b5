"""The one error and the one warning that symslds raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike

from symslds.support.text import printable

CHAINED_POWERS = "a^b^c is a^(b^c), not MATLAB's (a^b)^c; add brackets"


class SymsldsError(ValueError):
    """Bad input, or a request that cannot be met.

    `file` and `key` (dotted, as in `modes.b.A`) say where, and are empty when nothing does;
    `problem` says what was expected and the likely cause.
    """

    def __init__(self, problem: str, key: str = "", file: str = "") -> None:
        super().__init__(problem, key, file)
        self.problem, self.key, self.file = problem, key, file

    def __str__(self) -> str:
        return printable(": ".join(part for part in (self.file, self.key, self.problem) if part))


class SymsldsWarning(UserWarning):
    """Input that was repaired, or a result to read with care."""


def warn(problem: str, key: str = "") -> None:
    warnings.warn(printable(f"{key}: {problem}" if key else problem), SymsldsWarning, stacklevel=3)


def dotted(*parts: str) -> str:
    return ".".join(part for part in parts if part)


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Name `key` as the place of any error inside that names none."""
    try:
        yield
    except SymsldsError as error:
        raise SymsldsError(error.problem, error.key or key, error.file) from None


@contextmanager
def in_file(path: str | PathLike[str]) -> Iterator[None]:
    """Name `path` as the file of any error inside that names none."""
    try:
        yield
    except SymsldsError as error:
        raise SymsldsError(error.problem, error.key, error.file or str(path)) from None


def quoted(value: object, width: int = 60) -> str:
    """A user's value, short enough for a one-line message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def unknown(what: str, name: object, known: Iterable[str], guess: bool = True) -> str:
    """Say that `name` is no known `what`, with the nearest one or else the choices."""
    choices = list(known)
    folded = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name)[:100].lower(), folded, n=1)
    if nearest and guess:
        hint = f"did you mean {quoted(folded[nearest[0]])}?"
    elif choices:
        hint = f"expected one of {', '.join(choices[:20])}{', ...' * (len(choices) > 20)}"
    else:
        hint = "none is defined"
    return f"unknown {what} {quoted(name)}; {hint}"
