"""The last pass over a formula: inline what is trivial or used once, and tidy each line."""

from collections.abc import Callable, Collection
from dataclasses import replace

import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from symslds.closed_forms.definitions import MOST_TIDIED
from symslds.closed_forms.expressions.tidy import inequalities, size, tidy
from symslds.closed_forms.formula import Formula, symbols_of

# Inlining stops short of a line of this many characters.
_WIDTH = 88


def shorten(formula: Formula, kept: Collection[Symbol], sources: Collection[Symbol]) -> Formula:
    """`kept` are the names that stay, and `sources` the symbols to collect terms by."""
    formula = formula.without_unused()
    if len(formula.printed_definitions) <= MOST_TIDIED:
        # A transform is arranged as the recursion is, which tidying would hide.
        transforms = formula.depending_on([formula.variable])

        def tidied(line: Expr) -> Expr:
            if isinstance(line, sympy.Gt | sympy.Lt):
                return sympy.Gt(tidy(line.gts - line.lts, sources), 0)
            is_plain = isinstance(line, Expr) and not symbols_of(line) & transforms
            return tidy(line, sources) if is_plain else line

        formula = _map_printed_lines(formula, tidied)
        for symbol in list(formula.printed_definitions):
            if symbol in formula.printed_definitions and symbol not in formula.for_floats:
                formula = _inline(formula, symbol, symbol in kept, tidied)
        formula = formula.without_unused()
    conditions = [part for condition in formula.conditions for part in _restate(condition)]
    return replace(formula, conditions=[c for c in dict.fromkeys(conditions) if c != sympy.true])


def _inline(
    formula: Formula, symbol: Symbol, is_kept: bool, tidied: Callable[[Expr], Expr]
) -> Formula:
    """With this definition gone from the printed lines, if that is easier to read."""
    value = formula.definitions[symbol]
    lines = (*formula.printed_definitions.values(), *formula.printed)
    users = [line for line in lines if symbol in symbols_of(line)]

    def merged(line: Expr) -> Expr:
        return tidied(line.xreplace({symbol: value})) if symbol in symbols_of(line) else line

    is_trivial = size(value) <= 2.5 and len(str(value)) <= len(symbol.name) + 8
    if symbol in formula.shown or symbol in formula.transforms:
        wanted = value.is_Number  # it is shown on its own, as each state's variance is
    elif users == [symbol] or value.is_Symbol:
        wanted = True  # it is another name for the same thing
    elif is_kept or not (is_trivial or len(users) == 1):
        wanted = False
    elif is_trivial:
        wanted = True
    else:
        line = merged(users[0])
        is_shorter = size(line) <= size(users[0]) + size(value)
        fits = len(str(line)) + len(symbol.name) <= _WIDTH
        wanted = is_shorter and fits and not _has_stacked_fraction(line)
    if not wanted:
        return formula
    # The forms for floats are arranged to keep their digits, which tidying would undo.
    for_floats = {s: form.xreplace({symbol: value}) for s, form in formula.for_floats.items()}
    formula = replace(_map_printed_lines(formula, merged), for_floats=for_floats)
    if formula.transforms and not is_trivial:
        return formula  # the residues use it many times

    # The lines that are not printed take the value too, but need no tidying.
    def change(line: Expr) -> Expr:
        return line.xreplace({symbol: value}) if symbol in symbols_of(line) else line

    return replace(
        formula,
        definitions={name: change(line) for name, line in formula.definitions.items()},
        bias=[*map(change, formula.bias)],
        variance=[*map(change, formula.variance)],
        margins=[*map(change, formula.margins)],
        distinct=[*map(change, formula.distinct)],
    )


def _map_printed_lines(formula: Formula, change: Callable[[Expr], Expr]) -> Formula:
    """A bias or a variance that is one of those lines changes with it."""
    changed = {line: change(line) for line in formula.printed}
    lists = ("bias", "variance", "conditions", "shown")
    return replace(
        formula,
        definitions=formula.definitions
        | {symbol: change(value) for symbol, value in formula.printed_definitions.items()},
        result=changed.get(formula.result),
        **{name: [changed.get(line, line) for line in getattr(formula, name)] for name in lists},  # type: ignore[arg-type]
    )


def _has_stacked_fraction(line: Expr) -> bool:
    below = (power.base for power in line.atoms(sympy.Pow) if power.exp.is_negative)
    return any(sympy.denom(term) != 1 for base in below for term in sympy.Add.make_args(base))


def _restate(condition: Boolean) -> list[Boolean]:
    if isinstance(condition, sympy.Gt | sympy.Lt):
        return inequalities(condition.gts - condition.lts)
    if isinstance(condition, sympy.Ne) and condition.rhs == 0:
        factors = (factor.as_base_exp() for factor in sympy.Mul.make_args(condition.lhs))
        return [_state_nonzero(base) for base, power in factors if not power.is_negative]
    return [condition]


def _state_nonzero(factor: Expr) -> Boolean:
    """a != 1, for 1 - a != 0."""
    constant, rest = factor.as_coeff_Add()
    sign = -1 if rest.could_extract_minus_sign() else 1
    return sympy.Ne(sign * rest, -sign * constant)
