"""Which trials are run on a relation, and what they add up to."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, combinations, cycle, islice

import sympy
from sympy import Expr

from symslds.algebra.indices import indices_of
from symslds.algebra.measure import height
from symslds.algebra.operators import substituted
from symslds.algebra.vectors import SymmetricSymbol
from symslds.claims.exact import PRIME, Field
from symslds.claims.sampling import Sizes, Spread
from symslds.claims.trials import Trial, Trials

_RATIONALS, _MODULAR = Field(), Field(PRIME)
_ANY_RESIDUE = Spread(range(PRIME))
_LARGEST = 12  # no identity of degree below 24 holds for all matrices this large and not for larger
_SIMPLE = [Spread(range(2)), Spread(range(3)), Spread(range(-2, 3))]
_USUAL = [
    Spread(range(-9, 10)),
    Spread(range(-3, 4), stable=True),
    Spread(range(-3, 4), decades=1),
    Spread(range(-3, 4), decades=2, ill_conditioned=True),
    Spread(range(-9, 10), decades=3, ill_conditioned=True),
]
_ANY_SIGN = [Spread(range(-2, 3), any_sign=True), Spread(range(-3, 4), decades=1, any_sign=True)]
# Trials in rationals, over all sizes. An inequality may fail in a small region only.
_FOR_AN_EQUATION, _FOR_AN_INEQUALITY = 60, 400


@dataclass
class Evidence:
    """The trials that passed, and the one that failed, if any.

    `needs_any_sign` says that it failed only with a scalar outside 0 to 1, or with a symmetric
    matrix that is not positive definite.
    """

    passed: list[Trial] = field(default_factory=list)
    failed: Trial | None = None
    needs_any_sign: bool = False


def gather(trials: Trials) -> Evidence:
    equations = any(assumption.is_equation for assumption in trials.assumed)
    if trials.relation.is_equation and trials.is_rational and not equations:
        evidence = _modulo_a_prime(trials)
        if evidence is not None:
            return evidence
    return _in_rationals(trials)


def any_trial(trials: Trials) -> Trial | None:
    """One trial above size 1 in which both sides exist and the assumptions are met."""
    everywhere = filter(trials.is_general, [*trials.small_sizes(), *trials.sizes_from(4)])
    styles = [*_USUAL, *_SIMPLE, *_ANY_SIGN]
    count = 300 if trials.largest_fixed <= 4 else 40
    shuffled = chain(styles, trials.random.choices(styles, k=count))
    attempts = zip(cycle(everywhere), shuffled, strict=False)
    return next(filter(None, (trials.run(s, _RATIONALS, style) for s, style in attempts)), None)


def equal_sizes(trials: Trials) -> list[tuple[sympy.Symbol, sympy.Symbol]]:
    """The pairs of sizes that must be equal for the relation's inverses to exist."""
    inverts = any(isinstance(part, sympy.MatPow) and part.exp < 0 for part in trials.parts)
    names = [name for name in trials.size_names if inverts and name not in trials.lengths]
    pairs = list(combinations(names, 2))
    is_modular = trials.is_rational and trials.relation.is_equation
    field, style = (_MODULAR, _ANY_RESIDUE) if is_modular else (_RATIONALS, _USUAL[0])
    for sizes in [*trials.sizes_from(2), *trials.small_sizes()] if pairs else ():
        still_equal = [(m, n) for m, n in pairs if sizes[m] == sizes[n]]
        attempts = (trials.run(sizes, field, style) for _ in range(trials.cases))
        if still_equal != pairs and any(attempts):
            pairs = still_equal
    return pairs


def holds_for_scalars(trials: Trials) -> bool | None:
    """Whether it passes with every matrix 1 x 1; None if that is not a case of it."""
    names = [name for name in trials.size_names if name not in trials.lengths]
    if not names or trials.largest_fixed > 1:
        return None
    sizes = trials.small_sizes()[-1] | dict.fromkeys(names, 1)
    count = 4 * trials.cases if trials.relation.is_equation else 100
    styles = islice(cycle([Spread(range(-999, 1000)), *_USUAL[1:]]), count)
    done = [trial for style in styles if (trial := trials.run(sizes, _RATIONALS, style))]
    return all(trial.holds for trial in done) if done else None


def symmetry_needed(trials: Trials) -> list[str]:
    """A few square matrices whose symmetry would mend a refuted equation, if there are such."""
    relation = trials.relation
    if not relation.is_equation or trials.assumed or trials.cases > 1 or not trials.is_rational:
        return []

    def holds_with(symbols: list[Expr]) -> bool:
        twins = {symbol: SymmetricSymbol(*symbol.args) for symbol in symbols}
        left, right = (substituted(side, twins.get) for side in (relation.left, relation.right))
        changed = Trials(replace(relation, left=left, right=right), [])
        done = [changed.run(sizes, _MODULAR, _ANY_RESIDUE) for sizes in changed.sizes_from(3)]
        return any(done) and all(trial.holds for trial in done if trial)

    plain = (s for s in relation.symbols if type(s) is sympy.MatrixSymbol and not indices_of(s))
    needed = sorted((s for s in plain if s.rows == s.cols), key=str)
    if not needed or not holds_with(needed):
        return []
    for symbol in list(needed):
        if holds_with(others := [other for other in needed if other != symbol]):
            needed = others
    return list(map(str, needed))


def _modulo_a_prime(trials: Trials) -> Evidence | None:
    """None if it failed, but not at any values that meet the assumed inequalities."""
    # Small matrices obey identities that larger ones do not, so the sizes go above the degree.
    largest = 4 if trials.uses(sympy.KroneckerProduct) else min(max(trials.degree, 3) + 1, _LARGEST)
    small, large = trials.small_sizes(), trials.sizes_from(largest)
    repeats = 1 if trials.cases == 1 else min(3 * trials.cases, 50)

    def tried(sizes: Sizes) -> list[Trial]:
        # One size in rationals shows a difference that is a multiple of the prime.
        exactly = [trials.run(sizes, _RATIONALS, _USUAL[0])] if sizes == small[0] else []
        modular = (trials.run(sizes, _MODULAR, _ANY_RESIDUE) for _ in range(repeats))
        return [trial for trial in (*exactly, *modular) if trial]

    evidence = Evidence()
    for sizes in small + [sizes for sizes in large if sizes not in small]:
        done = tried(sizes)
        if not all(trial.holds for trial in done):
            between = (s for least in range(3, largest) for s in trials.sizes_from(least))
            failing = (s for s in between if not all(trial.holds for trial in tried(s)))
            failed = _simplest(trials, sizes if sizes in small else next(failing, sizes))
            return Evidence(failed=failed) if failed else None
        evidence.passed += done
    return evidence


def _simplest(trials: Trials, sizes: Sizes, known: Trial | None = None) -> Trial | None:
    """Of a few failures in small rationals at these sizes, the shortest to write."""

    def failures() -> Iterator[Trial]:
        # What fails modulo a prime fails for most integers, so widening the range soon finds it.
        for attempt in range(60 if known else 400):
            wide = Spread(range(-attempt // 30, attempt // 30), decades=attempt // 200)
            trial = trials.run(sizes, _RATIONALS, _SIMPLE[attempt % 2] if attempt < 60 else wide)
            if trial and not trial.holds:
                yield trial

    is_small = max([trials.largest_fixed, *sizes.values()]) <= 3 and len(trials.parts) < 300
    if known and not is_small:
        return known
    examples = [*islice(failures(), 12 if is_small else 1), *filter(None, [known])]
    return min(examples, key=lambda trial: len(str(trial.counterexample())), default=None)


def _in_rationals(trials: Trials) -> Evidence:
    small = trials.small_sizes()
    wanted = _FOR_AN_EQUATION if trials.relation.is_equation else _FOR_AN_INEQUALITY
    wanted = max(wanted * 16 // max(trials.largest_fixed, 4) ** 2, 12)  # large ones cost far more
    each = max(wanted // len(small), min(3 * trials.cases, 30))
    large = [sizes for sizes in trials.sizes_from(3)[-3:] if sizes not in small]
    # Values must be able to outweigh any number in the claim, whatever its units.
    digits = max((len(str(height(part))) for part in trials.parts if part.is_Rational), default=0)
    extreme = Spread(range(-3, 4), decades=2 * digits + 6)
    plan = [(sizes, [*_USUAL, *_SIMPLE[1:], extreme], each) for sizes in small]
    plan += [(sizes, _USUAL, max(each // 8, 3)) for sizes in large]
    if any(part in trials.size_names for part in trials.parts) or trials.lengths:
        plan += [(trials.sizes_from(6)[-1], _USUAL[:1], 2)]  # it may fail only as a size grows
    plan += [(sizes, _ANY_SIGN, max(each // 3, 2)) for sizes in small]
    evidence = Evidence()
    for sizes, styles, count in plan:
        # Many draws miss the assumptions, and at some sizes all do.
        attempts = (trials.run(sizes, _RATIONALS, s) for s in islice(cycle(styles), 4 * count + 20))
        for trial in islice(filter(None, attempts), count):
            if not trial.holds:
                simpler = trial if styles is _ANY_SIGN else _simplest(trials, sizes, trial)
                return Evidence(evidence.passed, simpler, needs_any_sign=styles is _ANY_SIGN)
            evidence.passed.append(trial)
    return evidence
