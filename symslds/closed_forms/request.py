"""What is asked of a model: its symbols, its values, and the formula that answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy
from sympy import Expr, Symbol

from symslds.closed_forms import mse
from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.lifting import lift
from symslds.closed_forms.formula import LIMIT, Formula, When
from symslds.closed_forms.questions.break_even import BreakEven, find_break_even, with_free_rate
from symslds.closed_forms.questions.coordinates import Coordinates, one_coordinate
from symslds.closed_forms.questions.polynomial import numerator
from symslds.closed_forms.questions.scan import Scan
from symslds.filters.study import Study
from symslds.model.arrays import read_entry, read_number
from symslds.model.matrix import Matrix
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.text.expression import STEP, Expression, exact
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key, quoted, unknown, warn


def read_when(steady: bool, at: int | str | None) -> When | None:
    if steady and at is not None:
        raise SymsldsError("ask for the limit or for a step, not both", "at")
    if at is None:
        return LIMIT if steady else None
    return STEP if str(at) == STEP else limits.whole_number(at, "at", 0, limits.STEPS)


def read_pin(pin: Mapping[str | Symbol, Any] | None) -> dict[str, Expression]:
    if not isinstance(pin or {}, Mapping):
        raise SymsldsError(f"expected names with numbers, got {quoted(pin)}", "pin")
    return {str(name): exact(read_entry(value)) for name, value in (pin or {}).items()}


def exact_values(symbols: Mapping[str, Symbol], values: Mapping[str, Any]) -> dict[Symbol, Expr]:
    """Each symbol's value as an exact number, in which 0.1 is 1/10."""
    result = {}
    for name, symbol in symbols.items():
        with at_key(name):
            if values.get(name) is None:
                raise SymsldsError("needs a value")
            result[symbol] = lift(exact(read_entry(values[name])))
    return result


@dataclass(frozen=True)
class Solved:
    """A formula, with what it takes to give it numbers.

    `parameters` are its symbols by name, `defaults` the model's values by name, and `steps` the
    model's value of n. `matrices` say which values are allowed. `states` are the names of
    the states, and `latex` the model's own spellings. `offsets` are in `lag` or `ahead`.
    """

    formula: Formula
    parameters: dict[str, Symbol]
    defaults: dict[str, float]
    steps: int | None
    matrices: list[Matrix]
    coordinates: Coordinates | None
    states: Sequence[str]
    latex: Mapping[str, str]
    offsets: list[Symbol]

    @cached_property
    def values(self) -> dict[Symbol, Expr]:
        """The model's exact value of each symbol that has one."""
        known = self.defaults | {STEP: self.steps}
        given = {name: s for name, s in self.parameters.items() if known.get(name) is not None}
        return exact_values(given, known)

    def lacks_value(self, *excused: Symbol) -> bool:
        """Whether a symbol of the formula, other than these, has no value."""
        return bool(self.formula.free_symbols.difference(self.values, excused))

    def scan(self, symbol: Symbol) -> Scan | None:
        """For a search along one parameter, if the others have values. Its own defaults to 1."""
        if self.lacks_value(symbol):
            return None
        return Scan(self.formula, symbol, {symbol: sympy.S.One} | self.values, self.matrices)


class Request:
    """The filter `name` of a study, with the `pinned` parameters replaced by numbers.

    With a `rival`, which is another filter's name and resolved form, the detection rate is left
    free.
    """

    def __init__(
        self,
        study: Study,
        name: str,
        resolved: ResolvedFilter,
        pinned: dict[str, Expression],
        rival: tuple[str, ResolvedFilter] | None,
    ) -> None:
        self.name, self.resolved, self.rival, self.steps = name, resolved, rival, study.steps
        self.pinned = pinned
        truth = study.model._truth
        rivals = rival[1].matrices() if rival else ()
        matrices = [*truth.matrices(), *resolved.matrices(), *rivals]
        # The caller's own SymPy symbols where there are any, else plain ones.
        self.symbols = {name: Symbol(name) for name in (*study.model.parameters, STEP)}
        for key, mention in (item for matrix in matrices for item in matrix.names.items()):
            self.symbols[key] = mention.origin or self.symbols.get(key) or Symbol(key)
        for key in self.pinned.keys() - (self.symbols.keys() - {STEP}):
            raise SymsldsError(unknown("parameter", key, self.symbols), "pin")
        known = [*self.symbols, *(study.model.state_names or ())]
        for key in study.model.latex.keys() - known:
            warn(unknown("parameter or state", key, known), "latex")
        with at_key("pin"):
            numbers = {key: read_number(value) for key, value in self.pinned.items()}
            self.model = study.model._with_values(numbers)
        self.defaults = {k: v for k, v in self.model.parameters.items() if k not in self.pinned}
        if rival:
            self.resolved, self.rate = with_free_rate(
                self.model, resolved, rival[1], self.symbols, set(self.pinned)
            )
        self.matrices = [*truth.matrices(), *self.resolved.matrices()]

    def free_symbol(self, name: str | Symbol, key: str) -> Symbol:
        """The symbol of a parameter that the model or the filter uses, and that is not pinned."""
        name = str(name).strip()
        if name in self.pinned:
            raise SymsldsError(f"{quoted(name)} is set to a number, so it cannot vary", key)
        used = dict.fromkeys(n for matrix in self.matrices for n in matrix.names if n != STEP)
        if name in self.defaults and name not in used:
            raise SymsldsError(f"neither the model nor {self.name} uses {quoted(name)}", key)
        if name not in used:
            raise SymsldsError(unknown("parameter", name, used), key)
        if self.resolved.offset_steps and name in self.resolved.offset_steps.names:
            raise SymsldsError(f"{quoted(name)} is a whole number of steps; sweep it instead", key)
        return self.symbols[name]

    def solve(
        self,
        when: When | None,
        per_coordinate: str | Sequence[str | Symbol] | None,
        stability_only: bool,
    ) -> tuple[Solved, BreakEven | None]:
        definitions = Definitions(self.symbols, self.pinned)
        indexed = self._read_indexed(per_coordinate)
        with at_key(self.resolved.key):
            parts = mse.split(self.model._truth, self.resolved, definitions, when)
            count = len(parts[0].copies)
            if indexed:
                parts = [one_coordinate(parts, [symbol.name for symbol in indexed])]
            if stability_only:
                formula = mse.stability_only(parts, definitions)
            else:
                formula = mse.solve(parts, definitions, when)
            tie = self._tie_coefficients(definitions, formula)
            formula = mse.finish(definitions, replace(formula, shown=[*tie, *formula.shown]))

        used = {*formula.free_symbols, *indexed}
        parameters = {n: s for n, s in self.symbols.items() if s in used or n in self.defaults}
        coordinates = None
        if indexed:
            taken = {*self.symbols, *map(str, formula.definitions)}
            coordinates = Coordinates.named_apart(indexed, taken, count)
            parameters[coordinates.size.name] = coordinates.size
        steps = self.resolved.offset_steps
        solved = Solved(
            formula,
            parameters,
            self.defaults,
            self.steps,
            self.matrices,
            coordinates,
            states=self.resolved.state_names or (),
            latex=self.model.latex,
            offsets=[self.symbols[name] for name in (steps.names if steps else ())],
        )
        if not self.rival:
            return solved, None
        p, tie = self.symbols[self.rate], formula.shown[: len(tie)]
        given = None if solved.lacks_value(p) else {p: sympy.S.One} | solved.values
        return solved, find_break_even(formula, tie, p, given, self.name, self.rival[0])

    def _read_indexed(self, names: str | Sequence[str | Symbol] | None) -> list[Symbol]:
        if names is None:
            return []
        listed = names.split(",") if isinstance(names, str) else names
        if not isinstance(listed, list | tuple) or not listed:
            problem = f"expected the names of one or more parameters, got {quoted(names)}"
            raise SymsldsError(problem, "per_coordinate")
        return list(dict.fromkeys(self.free_symbol(name, "per_coordinate") for name in listed))

    def _tie_coefficients(self, definitions: Definitions, formula: Formula) -> list[Expr]:
        """The coefficients of the polynomial in the rate that is zero where the filters tie."""
        if not self.rival:
            return []
        _, rival = self.rival
        with at_key(rival.key):
            parts = mse.split(self.model._truth, rival, definitions, formula.when)
            other = mse.solve(parts, definitions, formula.when, "_rival")
            difference = formula.result - definitions.define("MSE_rival", other.result, keep=True)
            coefficients = numerator(definitions, difference, self.symbols[self.rate])
        # A path's probability has one factor of the rate for each step, so higher powers cancel.
        return coefficients[: formula.when + 1] if isinstance(formula.when, int) else coefficients

    def title(self, formula: Formula) -> str:
        if formula.result is None:
            return f"The MSE of {self.name} has no formula, but its stability has."
        where = "in the limit" if formula.when == LIMIT else f"at step {formula.when}"
        if (steps := self.resolved.offset_steps) is not None:
            count = Definitions(self.symbols, self.pinned).scalars(steps).item()
            direction = "ahead" if self.resolved.predicts else "back"
            where += f", {count} {'step' if count == 1 else 'steps'} {direction}"
        if formula.cycle:
            where += f", as the mean over steps 1 to {len(formula.cycle)} of a cycle"
        assumed = ", with its assumed detector" if self.resolved.traits.assumes_detector else ""
        return f"The MSE of {self.name} {where}{assumed}:"
