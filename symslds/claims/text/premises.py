"""The equations that stand before a row, and the choice of those that may bear on it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

from symslds.algebra.text.tree import Tree
from symslds.claims.text.equations import Equation
from symslds.claims.text.kinds import Kinds
from symslds.claims.text.trees import (
    family,
    is_moment,
    is_symbol,
    kin_of,
    plain,
    shifted,
    stem,
    symbols_in,
    times_of,
    with_names,
    without_time,
)

# These bounds keep the work for one row the same, however long the text is.
_MOST_PREMISES = 30
_MOST_FOR_A_NAME = 12
_NEAR = 6  # equations: so far a row looks for a step of its own derivation, or for a "where"


@dataclass(frozen=True)
class Choice:
    """A text may give several formulas for one name. This says which to take.

    By default it is the latest that is not in doubt. With `keeps_covariances`, a covariance is left
    as a symbol, which may be assumed symmetric when its formula is not plainly so. Moments are slow
    to work out, so they are first left out if the row has none. A local choice leaves out the
    formulas of earlier sections, whose letters may have been taken for other things since.
    """

    prefers_given: bool = False
    takes_doubtful: bool = False
    keeps_covariances: bool = False
    takes_moments: bool = True
    is_local: bool = False


class Premises:
    """`ahead` holds the next few equations, of which one may say what a name stands for."""

    def __init__(self, kinds: Kinds) -> None:
        self.kinds = kinds
        self.equations: list[Equation] = []
        self.ahead: Sequence[Equation] = ()
        self.by_left: dict[str, Equation] = {}
        self._definitions: dict[str, list[Equation]] = defaultdict(list)
        self._constraints: dict[str, list[Equation]] = defaultdict(list)
        self._dependents: dict[Equation, list[Equation]] = defaultdict(list)
        self._retired: set[Equation] = set()

    def add(self, equation: Equation, is_news: bool = False) -> None:
        """If `is_news`, it replaces earlier formulas for its left side, and what came of them."""
        subject, left = equation.subject, plain(equation.left)
        if is_news and not equation.is_doubtful and (subject or is_moment(equation.left)):
            earlier = self._definitions[kin_of(subject)] if subject else self.equations[-100:]
            stale = [e for e in earlier[-100:] if e.is_given and plain(e.left) == left]
            for old in stale:
                stale += self._dependents.pop(old, ())
            self._retired.update(stale)
        for premise in equation.uses:
            self._dependents[premise.uses[0] if premise.is_instance else premise].append(equation)
        self.equations.append(equation)
        self.by_left[left] = equation
        if subject:
            self._definitions[kin_of(subject)].append(equation)
        elif equation.is_given and not equation.is_doubtful:
            for key in dict.fromkeys(map(kin_of, equation.symbols)):
                self._constraints[key].append(equation)

    def is_current(self, equation: Equation) -> bool:
        return equation not in self._retired

    def chosen_for(self, row: Equation, choice: Choice, is_wide: bool = False) -> list[Equation]:
        """The nearest come first. A wide choice also serves the row with a letter changed."""
        near = list(filter(self.is_current, self.equations[: -_NEAR - 1 : -1]))
        waiting = row.symbols + [s for e in near if is_wide for s in e.symbols]
        offsets = [offset for name in row.names for _, offset in times_of(name)] or [0]
        window = range(min(offsets), max(offsets) + 2)
        chosen: dict[str, Equation] = {}
        done: set[str] = set()
        for symbol in waiting:
            if symbol.text in done or len(chosen) >= _MOST_PREMISES:
                continue
            done.add(symbol.text)
            found = [e for e in near if not e.subject and symbol.text in e.names]
            found += self._instances(self._constraints, symbol, window)
            found = [e for e in found if choice.takes_doubtful or not e.is_doubtful]
            is_kept = choice.keeps_covariances and self.kinds.is_covariance(symbol.text)
            if not is_kept or stem(symbol.text) == "S" or symbol is row.left:  # S is H P H' + R
                others = [*waiting, *(s for e in near for s in e.symbols)]
                formulas = self._definition(symbol, choice, window, near)
                found[:0] = (formulas or self._guesses(symbol, others, chosen.values(), row))[:1]
            for premise in found:
                is_wanted = choice.takes_moments or row.has_moments or not premise.has_moments
                if is_wanted and premise.text not in chosen:
                    chosen[premise.text] = premise
                    waiting += premise.symbols
        return list(chosen.values())

    def _definition(
        self, symbol: Tree, choice: Choice, window: range, near: list[Equation]
    ) -> list[Equation]:
        """The formulas for a symbol, the best first."""
        found = list(self._instances(self._definitions, symbol, window))
        # A value such as A = I belongs to an example, and is soon forgotten.
        rows = {equation.row for equation in near} if choice.takes_doubtful else ()
        found = [e for e in found if e.row in rows or (symbols_in(e.right) and not choice.is_local)]
        if choice.takes_doubtful:
            return found
        if choice.prefers_given:
            return sorted(found, key=lambda e: (not e.is_given, e.row.is_inline, e.is_instance))
        return sorted(found, key=lambda e: (e.is_doubtful, e.is_instance))

    def _instances(
        self, index: dict[str, list[Equation]], symbol: Tree, window: range
    ) -> Iterator[Equation]:
        """The equations about a symbol, latest first, each at the time or argument that it has."""
        for equation in filter(
            self.is_current, index[kin_of(symbol)][: -_MOST_FOR_A_NAME - 1 : -1]
        ):
            patterns = [equation.subject] if equation.subject else equation.symbols
            if symbol.text in (pattern.text for pattern in patterns):
                yield equation
            elif equation.subject or is_moment(equation.left):
                instances = (_instance(equation, p, symbol, window) for p in patterns)
                yield from filter(None, instances)

    def _guesses(
        self, symbol: Tree, others: list[Tree], chosen: Iterable[Equation], row: Equation
    ) -> list[Equation]:
        """What a symbol with no formula may stand for: what a "where" says, or a fuller name."""
        name = symbol.text
        for later in self.ahead[:_NEAR]:
            if later.explains and later.left.text == name and later.subject and later.symbols[2:]:
                text = f"{name} stands for {plain(later.right)}"
                return [replace(later, row=row.row, assumes=(text,))]
        short = without_time(name)
        if short == name:
            twins = [s for s in others if s.text != name and without_time(s.text) == name]
        else:
            twins = [Tree("name", text=short)] if self._definitions.get(family(short)) else []
        # One short name stands for one time only, or else a slip in an index would not show.
        taken = {n for premise in chosen if premise.row is row.row for n in premise.names}
        return [
            Equation(row.row, symbol, twin, assumes=(f"{name} is {twin.text}",))
            for twin in twins
            if short not in taken
        ]


@lru_cache(maxsize=10_000)
def _instance(equation: Equation, pattern: Tree, symbol: Tree, window: range) -> Equation | None:
    """The equation, with the time or the arguments at which `pattern` becomes `symbol`."""
    change: Callable[[str], str] = str
    values = {}
    if kin_of(pattern) != kin_of(symbol):
        return None
    if pattern.operands and all(map(is_symbol, parameters := pattern.operands[1:])):
        every = ", ".join(parameter.text for parameter in parameters)
        if not {p.text for p in parameters} <= {node.text for node in equation.right.nodes()}:
            return None  # it is a statement about one value, and no formula
        for parameter, argument in zip(parameters, symbol.operands[1:], strict=False):
            is_factor = argument.kind in ("name", "group")
            values[parameter.text] = argument if is_factor else Tree("group", (argument,))
    else:
        pairs = zip(times_of(pattern.text), times_of(symbol.text), strict=False)
        (every, old), (letter, new) = next((p for p in pairs if p[0] != p[1]), [("", 0)] * 2)
        change = partial(shifted, letter=every, new_letter=letter, steps=new - old)
        times = [t + new - old for n in equation.names for i, t in times_of(n) if i == every]
        if not every or every in equation.names or change(pattern.text) != symbol.text:
            return None
        # A recursion is not unrolled past the row's first time; other formulas may look back.
        is_recursion = [stem(name) for name in equation.names].count(stem(pattern.text)) > 1
        is_too_early = min(times) < window.start - (not is_recursion) and (new < old or not letter)
        if is_too_early or new >= window.stop:
            return None
    left, right = (with_names(side, change, values) for side in (equation.left, equation.right))
    left = symbol if equation.left is pattern else left
    assumes = (*equation.assumes, f"{equation.row} holds for every {every}")
    return replace(
        equation, left=left, right=right, assumes=assumes, uses=(equation,), is_instance=True
    )
