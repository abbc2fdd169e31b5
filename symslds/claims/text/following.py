"""Whether a row follows from earlier equations, from which of them, and on what assumptions."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from symslds.claims import search
from symslds.claims.claim import Claim, Relation
from symslds.claims.proof import is_proved
from symslds.claims.text.equations import Equation
from symslds.claims.text.premises import Choice, Premises
from symslds.claims.text.setting import OutOfTime, Setting
from symslds.claims.text.symbols import Assumption
from symslds.claims.trials import Trials
from symslds.claims.verdict import Verdict, judge
from symslds.support.errors import SymsldsError
from symslds.support.time_limit import run_within


def _anything(_: Assumption) -> bool:
    return True


def _nothing(_: Assumption) -> bool:
    return False


def _no_shapes(assumption: Assumption) -> bool:
    return assumption.kind not in ("a scalar", "a column")


_ATTEMPTS = (
    (Choice(takes_moments=False), _anything),
    (Choice(), _anything),
    (Choice(prefers_given=True), _anything),
    (Choice(keeps_covariances=True, takes_moments=False), _anything),
    (Choice(takes_moments=False), _no_shapes),
    (Choice(takes_doubtful=True), _anything),
    (Choice(takes_doubtful=True, takes_moments=False, is_local=True), _anything),
)


@dataclass(frozen=True)
class Derivation:
    """`verdict` is "proved" or "tested", from the equations in `uses` if `assumes` holds.

    `granted` are those of the assumptions that were made for this row itself.
    """

    verdict: Verdict
    uses: tuple[Equation, ...]
    assumes: tuple[str, ...]
    granted: tuple[Assumption, ...]


def settings(
    row: Equation, premises: Premises, deadline: float, for_edits: bool = False
) -> Iterator[Setting]:
    """One for each distinct way to choose the row's premises."""
    tried = set()
    for choice, allows in _ATTEMPTS[: 1 if row.row.is_inline else None]:
        # A row with moments needs the formulas for its vectors, or any two might be assumed
        # uncorrelated. Its edits are slow to try, and get only the choices that are made for it.
        if row.has_moments and (choice.is_local or (for_edits and not choice.takes_moments)):
            continue
        chosen = premises.chosen_for(row, choice, is_wide=for_edits)
        if (key := (allows, *(premise.text for premise in chosen))) not in tried:
            tried.add(key)
            yield Setting(row, chosen, premises.kinds, allows, deadline, for_edits)


def derive(row: Equation, premises: Premises, deadline: float) -> Derivation | None:
    """The derivation with the fewest assumptions among the first that are found."""
    alone = Setting(row, [], premises.kinds, _nothing, deadline)
    if alone.holds(row) and not alone.needs and (derivation := _prove(alone)):
        return derivation
    found: list[Derivation] = []
    for setting in settings(row, premises, deadline):
        if setting.holds(row) and (derivation := _prove(_least(setting))):
            found.append(derivation)
            # Other premises are worth a try only if these brought assumptions of their own.
            if found[1:] or all(e.is_given for e in derivation.uses if e.assumes):
                break
    return min(found, key=lambda derivation: len(derivation.assumes), default=None)


def _least(setting: Setting) -> Setting:
    """The setting without the premises and the assumptions that the row does not need.

    Nothing is granted anew, or a premise that two noises are correlated could give way to a guess.
    """

    def with_only(premises: Sequence[Equation], granted: Iterable[Assumption]) -> Setting:
        """The smaller setting if the row still holds there, and else the present one."""
        smaller = Setting(
            setting.row, premises, setting.kinds, set(granted).__contains__, setting.deadline
        )
        is_enough = smaller.holds(setting.row)
        return smaller if is_enough and (setting.divided or not smaller.divided) else setting

    setting = with_only(setting.premises, []) if setting.granted else setting
    for count in (0, 1, 2, 4, 8, 16):
        if count < len(setting.premises):
            setting = with_only(setting.premises[:count], setting.granted)
    farthest_first = setting.premises[::-1]
    for premise in sorted(farthest_first, key=lambda premise: not premise.assumes):
        setting = with_only([e for e in setting.premises if e is not premise], setting.granted)
    groups = [{a for a in setting.granted if a.kind == kind} for kind in ("a column", "symmetric")]
    singles = [{assumption} for assumption in setting.granted]
    for group in [*(group for group in groups if len(group) > 1), *singles]:
        if group <= set(setting.granted):
            setting = with_only(setting.premises, set(setting.granted) - group)
    return setting


def _prove(setting: Setting) -> Derivation | None:
    finished = run_within(setting.deadline - time.thread_time(), lambda: [_derivation(setting)])
    if not finished:
        raise OutOfTime
    return finished[0]


def _derivation(setting: Setting) -> Derivation | None:
    """The verdict of a claims file on the row, with its premises solved and put into it."""
    row, equations = setting.row, [setting.row, *setting.premises]
    assumes = [text for equation in reversed(equations) for text in equation.assumes]
    assumes += [*map(str, setting.granted), *setting.needs]
    try:
        written = setting.builder.relation(row)
        left, right = map(setting.resolved, (written.left, written.right))
        relation = Relation(left, "==", right)
        verdict = judge(Claim((relation,), row.text, row.text))
    except SymsldsError:
        return None
    if verdict.verdict not in ("proved", "tested"):
        return None
    if verdict.notes:
        equal = {frozenset(pair) for pair in search.equal_sizes(Trials(relation, []))}
        shapes = {name: frozenset(getattr(s, "shape", ())) for name, s in setting.by_name.items()}
        square = [f"{name} is square" for name, shape in shapes.items() if shape in equal]
        assumes += square or ["its matrices have the equal sizes that its inverses need"]
    # Solving a premise may have inverted a matrix that the text never inverts.
    if setting.divided and not is_proved(written, setting.constraints):
        assumes += (f"the coefficient of {symbol} has an inverse" for symbol in setting.divided)
    prints = Counter(printed.name for printed in {p for e in equations for p in e.printed})
    varied = sorted(name for name, count in prints.items() if count > 1)
    assumes += (f"{name} is the same in each way that it is printed" for name in varied)
    uses, granted = tuple(setting.premises), tuple(setting.granted)
    return Derivation(replace(verdict, notes=()), uses, tuple(dict.fromkeys(assumes)), granted)
