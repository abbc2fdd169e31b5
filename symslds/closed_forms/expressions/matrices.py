"""One step of the moments as a linear map on their entries, read off the derivation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from symslds.algebra.evaluate import Evaluator
from symslds.algebra.vectors import SymmetricSymbol
from symslds.derivation import equations as d
from symslds.derivation.entrywise import Entrywise
from symslds.derivation.specialised import COVARIANCES

# The matrices that the step of the moments uses.
LETTERS = (d.A, d.b, d.J, d.G, d.c, d.Nxx, d.Nex, d.Nee)


class Entry(NamedTuple):
    """An entry of one of the derivation's MOMENTS, such as Cex."""

    moment: str
    row: int = 0
    column: int = 0

    @property
    def letters(self) -> str:
        """The variables whose product it is the mean of: x, e, xx, ex or ee."""
        return self.moment[1:]


# The coefficient of each entry in one entry's next value. None stands for the constant term.
Row = dict[Entry | None, Any]


@dataclass(frozen=True)
class LinearStep:
    """`rows` are in the placeholders of `letters`, in the order of the moments."""

    letters: dict[Any, Any]
    rows: dict[Entry, Row]

    def specialised(self, values: dict[Any, Any]) -> dict[Entry, Row]:
        entries = substitutions(self.letters, values)
        return {
            target: {
                entry: value
                for entry, factor in row.items()
                if (value := factor.xreplace(entries)) != 0
            }
            for target, row in self.rows.items()
        }


@cache
def linear_step(z: int, k: int, raw: bool) -> LinearStep:
    """With `raw`, the second moments are E(u v'), which add over modes; else covariances."""
    sizes = {d.z: z, d.k: k}
    letters = {letter: placeholders(letter, sizes) for letter in LETTERS}
    moments = {name: placeholders(moment, sizes) for name, moment in d.MOMENTS.items()}
    exact = RationalFunctions([*moments.values(), *letters.values()], fractions=False)

    def with_means(values: dict[str, Any], sign: int) -> dict[str, Any]:
        products = {name: values[u] @ values[v].T for name, (u, v) in COVARIANCES.items() if raw}
        return values | {name: values[name] + sign * product for name, product in products.items()}

    centred = with_means({name: exact.of(array) for name, array in moments.items()}, -1)
    values = {letter: exact.of(array) for letter, array in letters.items()}
    evaluate = Evaluator(exact, values | {d.MOMENTS[name]: M for name, M in centred.items()}, sizes)
    after = with_means({name: evaluate(d.recursion().step[M]) for name, M in d.MOMENTS.items()}, 1)

    entries: dict[Any, Entry] = {}
    for name, array in moments.items():
        for row, column in np.ndindex(array.shape):
            entries.setdefault(exact.domain(array[row, column]), Entry(name, row, column))
    rows: dict[Entry, Row] = {}
    for target in entries.values():
        polynomial = after[target.moment][target.row, target.column]
        slopes = {unknown: polynomial.diff(unknown) for unknown in entries}
        rows[target] = {entries[u]: slope.as_expr() for u, slope in slopes.items() if slope}
        rows[target][None] = (polynomial - sum(u * s for u, s in slopes.items())).as_expr()
    return LinearStep(letters, rows)


def placeholders(symbol: Any, sizes: dict[Any, int]) -> Any:
    """A new scalar symbol for each distinct entry of one of the derivation's matrices."""
    array = np.empty([sizes.get(size, 1) for size in symbol.shape], dtype=object)
    for row, column in np.ndindex(array.shape):
        mirrored = isinstance(symbol, SymmetricSymbol) and column < row
        array[row, column] = array[column, row] if mirrored else sympy.Dummy()
    return array


def substitutions(arrays: dict[Any, Any], values: dict[Any, Any]) -> dict[Any, Any]:
    """Each placeholder in `arrays`, with the entry of `values` that is in its place."""
    return {
        placeholder: value
        for key, array in arrays.items()
        for placeholder, value in zip(array.flat, values[key].flat, strict=True)
        if placeholder.is_Symbol
    }


def each(function: Callable[[Any], Any], array: Any) -> Any:
    return np.frompyfunc(function, 1, 1)(array)


class RationalFunctions(Entrywise):
    """The `Arithmetic` of polynomials, or of their quotients, in the symbols of some arrays."""

    def __init__(self, arrays: Iterable[Any], fractions: bool = True) -> None:
        symbols = dict.fromkeys(entry for M in arrays for entry in M.flat if entry.is_Symbol)
        self.domain = (sympy.ZZ.frac_field if fractions else sympy.ZZ.poly_ring)(*symbols)

    def of(self, array: Any) -> Any:
        return each(self.domain.from_sympy, array)

    def number(self, value: Fraction) -> Any:
        return self.domain(value.numerator) / value.denominator

    def inverse(self, matrix: Any) -> Any:
        inverse = DomainMatrix(matrix.tolist(), matrix.shape, self.domain).inv()
        return np.array(inverse.to_list(), dtype=object)
