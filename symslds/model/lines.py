"""A filter given as equations: its lines as they were read, and what is derived from them.

The formulas are SymPy's. `derivation/lines/` makes all of this, and nothing here imports SymPy.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from symslds.model.matrix import Matrix
from symslds.model.program import Program

if TYPE_CHECKING:
    from sympy import Expr


@dataclass(frozen=True)
class Line:
    """`symbol` stands for this value of `name`. `place` is the line's, for messages."""

    name: str
    symbol: Expr
    value: Expr
    place: str


@dataclass(frozen=True, eq=False)
class Lines:
    """`carried` gives the symbol of each carried name before the step, and `after` that after it.

    `given` has the symbols that the lines are handed. `start`, `estimate` and `claimed` are in the
    symbols of `carried`, the start without any loop. `sizes` gives the number that each symbolic
    size stands for.
    """

    given: dict[str, Expr]
    carried: dict[str, Expr]
    after: dict[str, Expr]
    start: list[Line]
    step: list[Line]
    estimate: Expr
    claimed: Expr | None
    sizes: dict[Expr, int]


@dataclass(frozen=True, eq=False)
class ErrorForm:
    """The letters of the error step, each as rows of blocks: a row for each of `blocks`.

    `blocks` names the parts of s; the first is "" if the estimate is not itself carried. `start`
    holds Lambda and s0, and `step` K, B, F, J0 and c0, in the symbols of `lines`. With a lag L,
    Lambda, B and J0 have a column of blocks for each of x_{n-L}, ..., x_n. `on_data` holds the
    symbols that depend on y.
    """

    lines: Lines
    on_data: frozenset[Expr]
    blocks: tuple[str, ...]
    start: dict[str, list[list[Expr]]]
    step: dict[str, list[list[Expr]]]


@dataclass(frozen=True, eq=False)
class ResolvedLines:
    """The simulator reads `written`, and everything else reads what is derived from it.

    - `data` are the carried names that depend on y. Each member has its own copy of the others.
    - `inputs` are the user's `matrices`, the parameters, and each formula in those and n.
    - `start_program` and `step_program` carry no data. Their results are the letters of `derived`,
      and "claimed" if there is a claim. They are given `inputs`, x0, P0 and the member's matrices,
      all as they are once the past states have been stacked for a lag.
    """

    written: Lines
    data: tuple[str, ...]
    inputs: Mapping[str, Matrix]
    derived: ErrorForm
    start_program: Program
    step_program: Program

    @property
    def size(self) -> int:
        """The entries of the carried error: the estimate's, then those of the other data."""
        return self.start_program.shape("s0")[0]

    @property
    def cancels_offsets(self) -> bool:
        """Whether b and d reach the error only through a mismatch, as in a Kalman filter."""
        start, step = self.start_program, self.step_program
        read = (each.inputs_of(range(len(each.instructions))) for each in (start, step))
        return step.is_zero("J0") and not any(names & {"b", "d"} for names in read)
