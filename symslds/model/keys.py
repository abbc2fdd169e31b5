"""The keys of a model. Reading, inheritance, writing and the messages all follow this table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from symslds.model.matrix import Matrix, Rule
from symslds.model.shaping import Layout, shaped
from symslds.support.errors import SymsldsError

# "file": only in a file. "model": also an argument of SLDS. "mode": one that a mode or a filter
# may override. "filter": only in the kinds of filter that list it.
Level = Literal["file", "model", "mode", "filter"]


@dataclass(frozen=True)
class Key:
    """A matrix has a `shape`, named by what its rows and columns count; other keys have none.

    `layout` says how a lone number and a flat list are read, and `rule` which values are allowed.
    A file may spell a key in any letter case unless it has `exact_case`, or as one of `aliases`.
    """

    name: str
    level: Level
    shape: tuple[str, str] | None = None
    layout: Layout = "square"
    rule: Rule = "any"
    required: bool = False
    default: float | None = None
    constant: bool = False
    aliases: tuple[str, ...] = ()
    exact_case: bool = False


# In the order in which a file is written.
_ROWS = (
    Key("format", "file"),
    Key("steps", "file"),
    Key("time", "model"),
    Key("dt", "mode", ("one", "one"), "vector", "positive"),
    Key("states", "model"),
    Key("sensors", "model"),
    Key("x0", "model", ("state", "one"), "vector", required=True, constant=True),
    Key("P0", "model", ("state", "state"), rule="covariance", required=True, constant=True),
    Key("A", "mode", ("state", "state"), required=True, aliases=("F", "f")),
    Key("B", "mode", ("state", "input"), "column", exact_case=True),
    Key("b", "mode", ("state", "one"), "vector", default=0),
    Key("G", "mode", ("state", "noise"), "column", exact_case=True),
    Key("Q", "mode", ("noise", "noise"), rule="covariance", required=True),
    Key("H", "mode", ("measurement", "state"), "row", required=True, aliases=("C",)),
    Key("D", "mode", ("measurement", "input"), "column", exact_case=True),
    Key("d", "mode", ("measurement", "one"), "vector", default=0),
    Key("R", "mode", ("measurement", "measurement"), rule="covariance", required=True),
    Key("M", "mode", ("noise", "measurement"), "column", default=0, exact_case=True),
    Key("u", "model", ("input", "one"), "vector", exact_case=True),
    Key("delay", "model", ("measurement", "one"), "vector", constant=True),
    Key("every", "model", ("measurement", "one"), "vector", "counts", constant=True),
    Key("schedule", "model"),
    Key("observed", "model"),
    Key("transition", "model", ("mode", "mode"), rule="distributions", aliases=("Z",)),
    Key("prior", "model", ("one", "mode"), "row", "distributions", constant=True),
    Key("outputs", "model", ("one", "state"), "row", constant=True),
    Key("weights", "model", ("state", "one"), "vector", "weights", default=1, constant=True),
    Key("parameters", "model"),
    Key("latex", "model"),
    Key("modes", "model"),
    Key("filters", "file"),
    Key("gain", "filter", ("state", "measurement"), "column"),
    Key("tracks", "filter", ("estimate", "state"), "row", default=1, constant=True),
    Key("detection", "filter", ("mode", "member"), "row", "distributions"),
)
KEYS = {key.name: key for key in _ROWS}
MODE_MATRICES = tuple(key.name for key in _ROWS if key.level == "mode")
# What a filter's model is built from. The input is the same in all modes.
INHERITED = (*MODE_MATRICES, "u")
MODE_KEYS = ("states", *MODE_MATRICES)
SYSTEM_KEYS = tuple(key.name for key in _ROWS if key.level in ("model", "mode"))
FILE_KEYS = tuple(key.name for key in _ROWS if key.level != "filter")

# Names that mean something else in other tools: the key that was likely meant, and why not.
CONFUSIONS = {
    "c": ("H", "c may be an offset (b or d here) or the measurement matrix (H or C)"),
    "z": (
        "transition",
        "z may be a measurement or a size; the transition matrix is Z or transition",
    ),
    "N": (
        "M",
        "MATLAB's N pairs a measurement's noise with the process noise of the next step; M pairs "
        "it with that of the same step, so is not the same matrix",
    ),
}


@dataclass(frozen=True)
class Size:
    """The length of an axis, or None if any will do, and the reason to give if it is not met."""

    count: int | None
    why: str = ""


def read_key(name: str, value: Any, place: str, sizes: Mapping[str, Size]) -> Matrix:
    """Read the matrix of key `name`, written at `place`. An axis that `sizes` omits is free."""
    key = KEYS[name]
    if value is None and key.default is None:
        raise SymsldsError("missing", place)
    assert key.shape
    rows, columns = (sizes.get(axis, Size(1 if axis == "one" else None)) for axis in key.shape)
    why = "; ".join(dict.fromkeys(size.why for size in (rows, columns) if size.why))
    value = key.default if value is None else value
    matrix = shaped(value, place, key.layout, (rows.count, columns.count), key.rule, why)
    if key.constant and matrix.varies:
        raise SymsldsError("cannot depend on the step", place)
    return matrix
