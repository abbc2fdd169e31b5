"""The last pass over a formula: inline what is trivial or used once, and tidy each line."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import sympy
from sympy import Expr, Symbol

from symslds.closed_forms.definitions import MOST_TIDIED, Definitions
from symslds.closed_forms.expressions.tidy import size, tidy
from symslds.closed_forms.formula import Formula, symbols_of

# Inlining stops short of a line of this many characters.
_WIDTH = 88


def shorten(formula: Formula, definitions: Definitions) -> Formula:
    """`definitions` says which names stay, and how to arrange the terms."""
    kept, sources = definitions.kept, definitions.sources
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
        formula = _map_printed_lines(
            formula, partial(_turn_factors, definitions.large)
        ).without_unused()
    return formula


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
    if symbol in (*formula.shown, *formula.cycle, *formula.transforms):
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
    lists = ("bias", "variance", "conditions", "shown", "cycle")
    return replace(
        formula,
        definitions=formula.definitions
        | {symbol: change(value) for symbol, value in formula.printed_definitions.items()},
        result=changed.get(formula.result),
        **{name: [changed.get(line, line) for line in getattr(formula, name)] for name in lists},  # type: ignore[arg-type]
    )


def _turn_factors(large: set[Symbol], line: Expr) -> Expr:
    """With n - 1 for each factor 1 - n in one of the `large` symbols."""

    def is_backwards(factor: Expr) -> bool:
        base, power = factor.as_base_exp()
        constant, rest = base.as_coeff_Add()
        is_large = symbols_of(rest) <= large and rest.is_polynomial() and power.is_Integer
        return is_large and constant > 0 and rest.could_extract_minus_sign()

    def turn(product: Expr) -> Expr:
        wrong = [factor.as_base_exp() for factor in product.args if is_backwards(factor)]
        rest = [factor for factor in product.args if not is_backwards(factor)]
        return sympy.Mul(*rest, *(x for base, p in wrong for x in ((-1) ** p, (-base) ** p)))

    return line.replace(lambda part: part.is_Mul and any(map(is_backwards, part.args)), turn)


def _has_stacked_fraction(line: Expr) -> bool:
    below = (power.base for power in line.atoms(sympy.Pow) if power.exp.is_negative)
    return any(sympy.denom(term) != 1 for base in below for term in sympy.Add.make_args(base))
