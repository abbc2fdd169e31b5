"""A formula's conditions as a person would state them.

For valid parameters the result holds just where the given conditions do. Those that always hold,
or that follow from the others, are dropped, and those on one parameter become an interval.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache, reduce
from itertools import chain, pairwise

import sympy
from sympy import Expr, Interval, Symbol
from sympy.logic.boolalg import Boolean

from symslds.closed_forms.expressions.lifting import Abs
from symslds.closed_forms.expressions.tidy import (
    as_fractions,
    expanded_terms,
    inequalities,
    is_rational_function,
    shortest_form,
    tidy,
    unknowns_of,
)
from symslds.closed_forms.formula import Formula, written_out
from symslds.support.time_limit import run_within

# All of these clauses hold, and a clause holds if any condition in it does. No clause means true.
Clauses = set[frozenset[Boolean]]

# A condition is left in its names if writing them out would give more terms than this.
_MOST_TERMS = 100
_X = sympy.Dummy(real=True)


def simplify_conditions(formula: Formula, ranges: Mapping[Symbol, Interval]) -> list[Boolean]:
    """`ranges` say where some parameters and names are known to lie. None of those is negative."""
    stated = dict.fromkeys(part for whole in formula.conditions for part in _restate(whole))
    simple = run_within(3, lambda: _Conditions(formula, ranges).simplify(stated))
    return list(stated) if simple is None else simple


class _Conditions:
    def __init__(self, formula: Formula, ranges: Mapping[Symbol, Interval]) -> None:
        self.lines, self.ranges = formula.needed_by(formula.conditions), ranges
        self.rational = written_out(
            {s: v for s, v in self.lines.items() if is_rational_function(v)}
        )
        self.clauses, self.positive = cache(self._clauses), cache(self._positive)

    def simplify(self, conditions: Iterable[Boolean]) -> list[Boolean]:
        groups: dict[Expr, dict[Boolean, Expr]] = defaultdict(dict)
        for whole in conditions:
            # It may amount to simple conditions, as q r > 0 does to q > 0 and r > 0.
            is_simple = all(len(clause) == 1 for clause in self.clauses(whole))
            for part in sorted(chain(*self.clauses(whole)), key=str) if is_simple else [whole]:
                subject, gap = self._subject(part)
                groups[subject][part] = gap
        kept = [part for subject, group in groups.items() for part in self._join(subject, group)]
        for condition in kept[::-1]:
            rest = [
                clause for other in kept if other != condition for clause in self.clauses(other)
            ]
            if all(any(other <= clause for other in rest) for clause in self.clauses(condition)):
                kept.remove(condition)
        return [condition for condition in kept if condition != sympy.true]

    def _subject(self, condition: Boolean) -> tuple[Expr, Expr | None]:
        """The one thing that it is about, and the gap between its sides as a function of that."""
        if isinstance(condition, sympy.Gt | sympy.Lt | sympy.Ne):
            gap = condition.lhs - condition.rhs
            for form in (self._write_out(gap), gap):
                if len(unknowns := unknowns_of(form)) == 1 and is_rational_function(form):
                    return (subject := unknowns.pop()), form.xreplace({subject: _X})
            if condition.rhs.is_Rational:
                return condition.lhs, _X - condition.rhs
        return condition, None

    def _join(self, x: Expr, group: dict[Boolean, Expr]) -> list[Boolean]:
        """The intervals of x that meet all these conditions, and the points left out of them."""
        if None in group.values():
            return list(group)
        valid = self.ranges.get(x, Interval(-sympy.oo, sympy.oo))
        parts = (part for gap in group.values() for part in sympy.fraction(sympy.together(gap)))
        roots = {
            root for part in parts for root in sympy.Poly(part, _X).real_roots() if root in valid
        }
        pieces: list[list[Expr]] = []
        holes = []
        for low, high in pairwise(sorted({valid.start, valid.end, *roots})):
            inside = _between(low, high)
            if not all(type(c)(gap.subs(_X, inside), 0) for c, gap in group.items()):
                continue
            if pieces and pieces[-1][1] == low:
                holes.append(low)
                low = pieces.pop()[0]
            pieces.append([low, high])
        if not pieces or any(end.has(sympy.CRootOf) for end in chain(holes, *pieces)):
            return list(group)
        spans = (sympy.And(a not in roots or x > a, b not in roots or x < b) for a, b in pieces)
        return [sympy.Or(*spans), *(sympy.Ne(x, hole) for hole in holes)]

    def _write_out(self, value: Expr) -> Expr:
        whole = value.xreplace(self.rational)
        is_short = expanded_terms(whole) <= _MOST_TERMS
        return shortest_form(as_fractions([whole])[0], ()) if is_short else value

    def _clauses(self, condition: Boolean) -> Clauses:
        if isinstance(condition, sympy.Or | sympy.And):
            combine = _any_of if isinstance(condition, sympy.Or) else _all_of
            return combine([*map(self.clauses, condition.args)])
        known = None
        if isinstance(condition, sympy.Ne):
            known = self.positive(tidy(condition.lhs - condition.rhs, self.ranges))
        elif isinstance(condition, sympy.Gt | sympy.Lt):
            margin = condition.gts - condition.lts
            known = self.positive(self._write_out(margin))
            signs = {factor: self.positive(factor) for factor in sympy.Mul.make_args(margin)}
            rest = sympy.Mul(*(factor for factor, sign in signs.items() if sign is None))
            if known is None and rest != margin:
                return _all_of([*filter(None, signs.values()), self.clauses(rest > 0)])
        return {frozenset([part]) for part in _restate(condition)} if known is None else known

    def _positive(self, value: Expr) -> Clauses | None:
        """Where it is positive, if its form shows that it is never negative; otherwise None."""
        if value.is_positive or isinstance(value, sympy.exp):
            return set()
        if value in self.lines and (known := self.positive(self.lines[value])) is not None:
            return known
        if value in self.ranges:
            return {frozenset([value > 0])} if 0 in self.ranges[value] else set()
        if isinstance(value, Abs) or (value.is_Pow and value.exp.is_even):
            return self.clauses(sympy.Ne(value.args[0], 0))
        if value.is_Pow and value.exp.is_Rational:
            # The formula has a value only where its roots are real.
            is_root = not value.exp.is_Integer
            return self.clauses(value.base > 0) if is_root else self.positive(value.base)
        parts = [known for part in value.args if (known := self.positive(part)) is not None]
        if (value.is_Add or value.is_Mul) and len(parts) == len(value.args):
            return _any_of(parts) if value.is_Add else _all_of(parts)
        return None


def _between(low: Expr, high: Expr) -> Expr:
    if low.is_finite and high.is_finite:
        return (low + high) / 2
    return low + 1 if low.is_finite else high - 1 if high.is_finite else sympy.S.Zero


def _all_of(parts: list[Clauses]) -> Clauses:
    """Without the clauses that a shorter one implies."""
    clauses = set().union(*parts)
    return {clause for clause in clauses if not any(other < clause for other in clauses)}


def _any_of(parts: list[Clauses]) -> Clauses:
    return reduce(lambda left, right: _all_of([{a | b for a in left for b in right}]), parts)


def _restate(condition: Boolean) -> list[Boolean]:
    """With no minus signs: 2 alpha + beta < 4, and a != 1 for each factor 1 - a."""
    if isinstance(condition, sympy.Gt | sympy.Lt):
        return inequalities(condition.gts - condition.lts)
    if not (isinstance(condition, sympy.Ne) and condition.rhs == 0):
        return [] if condition == sympy.true else [condition]
    parts = []
    for base, power in (factor.as_base_exp() for factor in sympy.Mul.make_args(condition.lhs)):
        constant, rest = base.as_coeff_Add()
        sign = -1 if rest.could_extract_minus_sign() else 1
        if not (power.is_negative or base.is_number):
            parts.append(sympy.Ne(sign * rest, -sign * constant))
    return parts
