"""One step of the moments as a linear map on their entries, read off the derivation."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import sympy

from symslds.algebra.evaluate import Evaluator
from symslds.algebra.vectors import SymmetricSymbol
from symslds.closed_forms.definitions import Sheet
from symslds.derivation import equations as d
from symslds.derivation.specialised import COVARIANCES

# An entry of a moment, such as ("Cex", 0, 1); None stands for the constant term.
Entry = tuple[str, int, int] | None
Row = dict[Entry, Any]
_LETTERS = (d.A, d.b, d.J, d.G, d.c, d.Nxx, d.Nex, d.Nee)


@dataclass(frozen=True)
class LinearStep:
    """Rows come in the order of the moments, in which each uses only itself and earlier ones."""

    letters: dict[Any, Any]
    rows: dict[Entry, Row]

    def specialised(self, values: dict[Any, Any]) -> dict[Entry, Row]:
        entries = {
            dummy: value
            for letter, dummies in self.letters.items()
            for dummy, value in zip(dummies.flat, values[letter].flat, strict=True)
        }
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

    def dummies(symbol: Any) -> Any:
        array = np.empty([sizes.get(size, 1) for size in symbol.shape], dtype=object)
        for row, column in np.ndindex(array.shape):
            mirrored = isinstance(symbol, SymmetricSymbol) and column < row
            array[row, column] = array[column, row] if mirrored else sympy.Dummy()
        return array

    letters = {letter: dummies(letter) for letter in _LETTERS}
    now = {name: dummies(moment) for name, moment in d.MOMENTS.items()}
    centred = now | {
        name: now[name] - now[u] @ now[v].T for name, (u, v) in COVARIANCES.items() if raw
    }
    values = letters | {d.MOMENTS[name]: value for name, value in centred.items()}
    evaluate = Evaluator(Sheet({"n": None}, {}), values, sizes)
    after = {name: evaluate(d.recursion().step[moment]) for name, moment in d.MOMENTS.items()}
    after |= {
        name: after[name] + after[u] @ after[v].T for name, (u, v) in COVARIANCES.items() if raw
    }

    unknowns: dict[Any, tuple[str, int, int]] = {}
    for name, array in now.items():
        for row, column in np.ndindex(array.shape):
            unknowns.setdefault(array[row, column], (name, row, column))
    rows: dict[Entry, Row] = {}
    for target in unknowns.values():
        polynomial = sympy.Poly(after[target[0]][target[1:]], *unknowns)
        assert polynomial.total_degree() <= 1
        rows[target] = {
            entry: polynomial.coeff_monomial(dummy) for dummy, entry in unknowns.items()
        }
        rows[target][None] = polynomial.coeff_monomial(1)
    return LinearStep(letters, rows)
