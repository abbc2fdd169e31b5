"""The keys of a table, under the spellings that people use."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from symslds.model.keys import CONFUSIONS, KEYS
from symslds.support.errors import SymsldsError, dotted, quoted, unknown
from symslds.support.recipes import recipe_hint

# What people call the time between samples.
INTERVAL_NAMES = ("dt", "t", "ts", "tsample", "delta_t", "period", "sample_time", "sampling_time")
CONTINUOUS_HINT = 'If A is in continuous time, write time = "continuous" and dt at the top level'


def table(value: Any, place: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise SymsldsError(f"expected a table, got {quoted(value)}", place)
    return value


def proper_key(written: str, known: Collection[str]) -> str | None:
    """The key among `known` that this is a spelling of."""
    if (word := written.strip()) in known:
        return word
    for name in known:
        key = KEYS.get(name)
        if key and word in key.aliases:
            return name
        if word.lower() == name.lower() and word not in CONFUSIONS and not (key and key.exact_case):
            return name
    return None


def with_keys(value: Any, known: Iterable[str], place: str) -> dict[str, Any]:
    """The table under its proper keys. A JSON null counts as left out."""
    known = list(known)
    given: dict[str, Any] = {}
    spelt: dict[str, str] = {}
    for written, item in table(value, place).items():
        if (key := proper_key(written, known)) is None:
            raise SymsldsError(_not_a_key(written, known), dotted(place, written))
        if key in spelt:
            problem = f"both {quoted(spelt[key])} and {quoted(written)} are given; keep one"
            raise SymsldsError(problem, dotted(place, key))
        spelt[key] = written
        if item is not None:
            given[key] = item
    return given


def _not_a_key(written: str, known: list[str]) -> str:
    word = written.strip()
    meant, why = CONFUSIONS.get(word, ("", ""))
    if meant in known:
        return why
    # One letter off a one-letter key is another word: Ts is not a slip for T.
    problem = unknown("key", written, known, guess=len(word) > 2)
    if word.upper() in known:
        problem = f"unknown key {quoted(written)}; the matrix is {word.upper()}, in capitals"
    if hint := recipe_hint(word):
        return problem + hint
    if "parameters" in known and "did you" not in problem:
        problem += "; a parameter belongs in [parameters]"
        if word.lower() in INTERVAL_NAMES:
            problem += f". {CONTINUOUS_HINT}"
    return problem
