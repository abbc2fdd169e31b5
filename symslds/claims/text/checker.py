"""Judge the equations of a text in order, and make each a premise for those below it."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from symslds.algebra.text.tree import Tree
from symslds.claims.text import edits
from symslds.claims.text.equations import Equation
from symslds.claims.text.following import Derivation, derive, settings
from symslds.claims.text.kinds import Kinds
from symslds.claims.text.premises import Premises
from symslds.claims.text.setting import OutOfTime
from symslds.claims.text.trees import (
    bare,
    is_call,
    is_moment,
    is_small,
    is_symbol,
    is_verbatim,
    kin_of,
    parts,
    plain,
    symbols_in,
)
from symslds.claims.verdict import Outcome

_SECONDS_FOR_A_ROW = 5
_MOST_MENDS = 4  # edits that pass the random test, and are then given a full check
_ZERO = Tree("number", text="0")


@dataclass(frozen=True)
class Finding:
    """The verdict on one link of a chain. If that is suspect, `derivation` is of `mended`."""

    equation: Equation
    verdict: Outcome
    derivation: Derivation | None = None
    suggestion: str | None = None
    mended: Equation | None = None
    reason: str | None = None


class Checker:
    """`chain` holds what the chain under way has said so far, each as: first side = later side."""

    def __init__(self, equations: list[Equation], kinds: Kinds) -> None:
        self.equations, self.premises = equations, Premises(kinds)
        self.chain: list[Equation] = []
        self.deadline = 0.0
        self.seen: set[str] = set()
        self.stated: dict[str, Equation] = {}
        self.to_come = Counter(kin for equation in equations for kin in _printed_names(equation))

    def check(self, at: int) -> Finding:
        equation = self.equations[at]
        self.premises.ahead = self.equations[at + 1 : at + 20]
        self.to_come.subtract(_printed_names(equation))
        self.chain = self.chain if equation.continues else []
        if equation.problem:
            return Finding(equation, "unreadable", reason=equation.problem)
        if equation.sign != "==":
            if equation.right.text == "0" and is_symbol(equation.left):
                return Finding(equation, "given")
            return Finding(equation, "open", reason="inequalities are checked only in claims files")
        new = {symbol.text for symbol in equation.symbols if kin_of(symbol) not in self.seen}
        # A sum that the text has not written before can cancel against nothing but itself.
        is_out_of_reach = any(
            is_verbatim(name) and [s.text for s in equation.symbols].count(name) == 1
            for name in new
        )
        new = {name for name in new if not is_verbatim(name)}
        self.seen.update(map(kin_of, equation.symbols))
        equation = equation if self.chain else _turned(equation, new)
        earlier = None if self.chain else self.stated.get(equation.text)
        if earlier and self.premises.is_current(earlier) and not earlier.is_doubtful:
            self._add(replace(earlier, row=equation.row, uses=(earlier,)))
            return Finding(equation, "given")
        if is_out_of_reach:
            defines = equation.subject and equation.subject.text in new and not self.chain
            return self._record(Finding(equation, "given" if defines else "open"))
        self.deadline = time.thread_time() + _SECONDS_FOR_A_ROW
        try:
            return self._record(self._judge(equation, new))
        except (OutOfTime, RecursionError):
            reason = f"it is too large to check in {_SECONDS_FOR_A_ROW} seconds"
            return self._record(Finding(equation, "open", reason=reason))

    def _judge(self, equation: Equation, new: set[str]) -> Finding:
        given = Finding(equation, "given")
        if not self.chain and equation.subject and equation.subject.text in new:
            # If the text never uses the name again, it may be a slip for another.
            is_used = self.to_come[kin_of(equation.subject)] or equation.row.is_inline
            return given if is_used else self._suspect(equation, new) or given
        derivation = self._derive(equation)
        # A value, or a moment such as E(v) = 0, is too short to tell a slip from a new premise.
        # And it is the text that says so, even if it would follow from what is assumed of noises.
        is_value = equation.subject and not symbols_in(equation.right)
        is_short = equation.has_moments and _states_a_moment(equation) and not equation.symbols[3:]
        if not self.chain and (is_value or is_short):
            is_derived = derivation and (
                not derivation.granted or any(e.subject for e in derivation.uses)
            )
            return _followed(equation, derivation) if derivation and is_derived else given
        if not (derivation or equation.is_limited or equation.row.is_inline):
            if suspect := self._suspect(equation, new):
                return suspect
            derivation = self._by_abbreviation(equation, *new) if len(new) == 1 else None
        if derivation:
            return _followed(equation, derivation)
        return given if self._is_premise(equation, new) else Finding(equation, "open")

    def _derive(self, equation: Equation) -> Derivation | None:
        for claim, start in self._steps(equation):
            if derivation := derive(claim, self.premises, self.deadline):
                return _starting_from(start, derivation)
        return None

    def _steps(self, equation: Equation) -> list[tuple[Equation, Equation | None]]:
        """The claims of which any would show the row, each with the row that it starts from."""
        if self.chain:
            # After a doubtful row, first try the last sound one, or else the chain's first side.
            sound = next((link for link in reversed(self.chain) if not link.is_doubtful), None)
            starts = list(dict.fromkeys([sound, self.chain[-1]]))
        else:
            earlier = self.premises.by_left.get(plain(equation.left))
            is_usable = earlier and not earlier.subject and self.premises.is_current(earlier)
            starts = [None, earlier] if is_usable and equation.left.kind != "number" else [None]
        first = self.chain[0].left if self.chain else equation.left
        steps = [(replace(equation, left=s.right if s else first), s) for s in starts]
        if is_call(first, "diff") and is_small(first.operands[1].text):
            assumes = (*equation.assumes, "a derivative by a vector is a row")
            steps.append(
                (replace(equation, left=Tree("transpose", (first,)), assumes=assumes), None)
            )
        return steps

    def _by_abbreviation(self, equation: Equation, name: str) -> Derivation | None:
        """Whether it follows if its one new name stands for a bracket or a mean just above."""
        above = self.chain[-1:] or self.premises.equations[-1:]
        nodes = (node for e in (*above, equation) for node in e.nodes)
        meanings = {
            str(n): n
            for n in nodes
            if is_moment(n) or (n.kind == "group" and bare(n).kind == "sum")
        }
        for meaning in list(meanings.values())[:_MOST_MENDS]:
            guess = Equation(equation.row, Tree("name", text=name), meaning, explains=True)
            self.premises.ahead = [guess]
            derivation = self._derive(equation) if guess.subject else None
            for used in derivation.uses if derivation else ():
                if used.text == guess.text:
                    self.premises.add(used)
                    return derivation
        return None

    def _likely_mends(
        self, equation: Equation, new: set[str]
    ) -> Iterator[tuple[Equation, Equation, Equation | None]]:
        """Each edited claim that holds at a random point, after the claim and before its start."""
        # A new letter in a definition is no slip if the text goes on to use it.
        kept = new & {
            s.text for s in equation.symbols if equation.subject and self.to_come[kin_of(s)]
        }
        tried: set[str] = set()
        for claim, start in self._steps(equation):
            on_left = start.is_given and start in self.chain if start else not self.chain
            for setting in settings(claim, self.premises, self.deadline, for_edits=True):
                gap = setting.gap(claim)
                # If it holds at equal sizes, any harmless edit would seem to mend it.
                if gap and (gap.is_zero() or str(gap) in tried):
                    continue
                tried.add(str(gap))
                for mended in edits.edited(claim, setting.premises, kept, on_left):
                    if setting.holds(mended) and mended.text not in tried:
                        tried.add(mended.text)
                        if plain(mended.left) != plain(mended.right):
                            yield claim, mended, start

    def _suspect(self, equation: Equation, new: set[str]) -> Finding | None:
        for claim, mended, start in islice(self._likely_mends(equation, new), _MOST_MENDS):
            if claim.left.text in new and mended.text in self.stated:
                continue  # it is a second name for the same thing
            derivation = derive(mended, self.premises, self.deadline)
            has_constant_side = not (symbols_in(mended.left) and symbols_in(mended.right))
            if not derivation or (has_constant_side and not (derivation.uses or start)):
                continue  # U' U = I is a premise, and no slip for inv(U) U = I
            if claim.may_assign and any(premise.may_assign for premise in derivation.uses):
                continue
            text = edits.suggestion(claim, mended)
            text += ", in the row above" if start and mended.left is not claim.left else ""
            mended = replace(mended, left=start.left) if start else mended
            return Finding(equation, "suspect", _starting_from(start, derivation), text, mended)
        return None

    def _is_premise(self, equation: Equation, new: set[str]) -> bool:
        """Whether a row that does not follow is one that a text may simply lay down."""
        if self.chain:
            return equation.right.text in new
        left, right = (symbols_in(side) for side in (equation.left, equation.right))
        lone = {s.text for s in left} ^ {s.text for s in right}
        lone -= {later.left.text for later in self.premises.ahead if later.explains}
        if new & lone or not equation.subject:
            return bool(new & lone) or equation.may_assign or _states_a_moment(equation)
        # It defines a name that was free. A conditional mean says what a name is, not its value.
        setting = next(settings(equation, self.premises, self.deadline))
        settled = {name for name, e in setting.definitions.items() if e.right.kind != "given"}
        return equation.subject.text not in {*settled, *map(str, setting.unknowns)}

    def _record(self, finding: Finding) -> Finding:
        """Make the row a premise for those below it, with what they must assume to use it."""
        equation, derivation, row = finding.equation, finding.derivation, finding.equation.row
        known = replace(equation, left=self.chain[0].left if self.chain else equation.left)
        if finding.mended and derivation:
            assumes = (*derivation.assumes, f"{row} is mended as suggested")
            self._add(replace(finding.mended, assumes=assumes))
        if finding.verdict in ("suspect", "open"):
            known = replace(known, assumes=(*known.assumes, f"{row} holds"), is_doubtful=True)
        elif derivation:
            is_doubtful = any(premise.is_doubtful for premise in derivation.uses)
            known = replace(
                known, assumes=derivation.assumes, uses=derivation.uses, is_doubtful=is_doubtful
            )
        else:
            if self.chain:  # a name for the side before it
                self.premises.add(
                    replace(equation, left=equation.right, right=equation.left, is_given=True)
                )
            known = replace(known, assumes=(*known.assumes, *_provisos(known)), is_given=True)
        self.stated[known.text] = known
        is_in_passing = row.is_inline or equation.is_limited or not symbols_in(known.right)
        self._add(known, is_news=finding.verdict == "given" and not is_in_passing)
        if is_call(known.left, "diff") and any(n.kind == "sum" for n in parts(known.right)):
            assumes = (*known.assumes, f"the derivative in {row} is set to 0")
            self.premises.add(Equation(row, known.right, _ZERO, assumes=assumes, is_doubtful=True))
        return finding

    def _add(self, known: Equation, is_news: bool = False) -> None:
        self.chain.append(known)
        if known.is_given or known.uses or known.assumes:  # else it is an identity, and of no use
            self.premises.add(known, is_news)


def _printed_names(equation: Equation) -> Iterator[str]:
    """In a chain, the left side of a link is printed only once, in the link before it."""
    return map(kin_of, symbols_in(equation.right) if equation.continues else equation.symbols)


def _followed(equation: Equation, derivation: Derivation) -> Finding:
    verdict = "conditional" if derivation.assumes else derivation.verdict.verdict
    return Finding(equation, verdict, derivation)


def _turned(equation: Equation, new: set[str]) -> Equation:
    """With a new name on the left, as in a definition, and a cross moment too, as a known fact."""
    left, right = equation.left, equation.right
    names_it = is_symbol(right) and right.text in new and not (is_symbol(left) or is_moment(left))
    is_cross = is_call(right, "E", "Cov") and len(equation.symbols) == len(equation.names) == 3
    if names_it or (is_cross and is_symbol(left) and all(n.kind != "sum" for n in parts(right))):
        return replace(equation, left=right, right=left)
    return equation


def _states_a_moment(equation: Equation) -> bool:
    """As E(v v') = R does. A derivative that is set to 0 is laid down in the same way."""
    return any(
        (is_moment(one) or is_call(one, "diff")) and other.kind in ("name", "number")
        for one, other in ((equation.left, equation.right), (equation.right, equation.left))
    )


def _starting_from(start: Equation | None, derivation: Derivation) -> Derivation:
    if start is None:
        return derivation
    assumes = tuple(dict.fromkeys(start.assumes + derivation.assumes))
    return replace(derivation, uses=(start, *derivation.uses), assumes=assumes)


def _provisos(premise: Equation) -> Iterator[str]:
    """The ways in which a premise may not mean what it seems to, or not for long."""
    if premise.is_limited:
        yield f"the condition beside {premise.row} holds"
    if premise.may_assign:
        yield f"{premise.row} is an equation, and not an assignment"
    if premise.subject and not symbols_in(premise.right):
        yield f"{premise.text} still holds"
