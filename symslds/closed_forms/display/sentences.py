"""A formula and the answers that come with it, as sections to print."""

from itertools import groupby

import sympy
from sympy import Expr, Symbol

from symslds.closed_forms.display.layout import Section, text
from symslds.closed_forms.formula import Formula, where_poles_differ
from symslds.closed_forms.questions.break_even import BreakEven
from symslds.closed_forms.questions.critical import Critical
from symslds.closed_forms.questions.minimum import Minimum


def formula_sections(
    title: str, formula: Formula, result: Expr | None, indexed: dict[Symbol, Expr]
) -> list[Section]:
    """`result` is the MSE as it is printed, and `indexed` has the symbols that take an index."""
    lines = where_poles_differ(formula).printed_definitions
    functions = formula.depending_on([formula.variable]) - {formula.variable}
    names = {symbol: Symbol(f"{symbol}({formula.variable})") for symbol in functions}
    written = names | {symbol: entry.xreplace(names) for symbol, entry in indexed.items()}
    groups = [
        Section(heading, [(s.xreplace(written), lines[s].xreplace(written)) for s in symbols])
        for heading, symbols in groupby(lines, key=lambda symbol: formula.headings.get(symbol, ""))
    ]
    if groups and not groups[0].title:
        sections = [Section(title, groups[0].equations), *groups[1:]]
    else:
        sections = [Section(title), *groups]
    sections = sections[:1] + [Section(s.title or "Then:", s.equations) for s in sections[1:]]
    if formula.transforms:
        which = "the last one" + (" for its coordinate" if len(formula.transforms) > 1 else "")
        sections.append(
            Section(
                f"Each function of {formula.variable} is a z-transform. Each c is the coefficient "
                f"of its pole in the partial fractions of {which}:",
                symbols=[formula.variable, Symbol("c")],
            )
        )
    if result is not None:
        sections[-1].equations.append((Symbol("MSE"), result))
    if formula.conditions:
        conditions = [(None, c.xreplace(indexed)) for c in formula.conditions]
        subject = "The error is bounded where" if formula.result is None else "This holds where"
        sections.append(Section(subject, conditions))
    if where_poles_differ(formula).distinct:
        sections.append(Section("Where two poles are equal, take the formula's limit."))
    return sections


def answer_sections(formula: Formula, answer: BreakEven | Minimum | Critical) -> list[Section]:
    if isinstance(answer, BreakEven):
        title, zero = "The break-even detection rate solves", answer.polynomial
    elif isinstance(answer, Minimum):
        title, zero = f"The MSE is stationary in {text(answer.symbol)} where", answer.condition
    else:
        title, zero = f"The critical value of {text(answer.symbol)} solves", answer.condition
    verdict = Section(answer.verdict, [], [answer.symbol])
    if zero is None:
        return [verdict]
    roots = answer.formula.args if isinstance(answer.formula, sympy.FiniteSet) else [answer.formula]
    equations = [] if zero == answer.symbol else [(zero, sympy.S.Zero)]
    equations += [(answer.symbol, root) for root in roots if root is not None]
    printed = formula.printed_definitions
    lines = where_poles_differ(formula).needed_by([zero]).items()
    definitions = [(symbol, value) for symbol, value in lines if symbol not in printed]
    more = [Section("with", definitions)] if definitions else []
    return [Section(title, equations, [answer.symbol]), *more, verdict]
