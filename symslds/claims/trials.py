"""One trial of a relation: sizes, exact values that meet the assumptions, and the outcome."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import sympy
from sympy import Expr

from symslds.algebra.evaluate import FullEvaluator
from symslds.algebra.indicators import Indicator, ModeIndicator
from symslds.algebra.indices import (
    IndexSum,
    MemberName,
    family_of,
    free_indices,
    indices_of,
    positions,
    renamed,
    written_out,
)
from symslds.algebra.measure import measure
from symslds.algebra.operators import operands, subexpressions
from symslds.claims import assumptions
from symslds.claims.claim import Relation
from symslds.claims.exact import Exact, Field, Undefined
from symslds.claims.sampling import Sampler, Sizes, Spread, Values
from symslds.support.errors import SymsldsError

_MOST_TERMS = 300  # of sums within sums, written out


@dataclass(frozen=True)
class Counterexample:
    """Values at which the claim fails, as text; `[1 2; 3 4]` is a matrix by rows.

    They meet the assumptions, and some random vectors do have the covariances among them.
    """

    sizes: dict[str, int]
    values: dict[str, str]
    left: str
    right: str


@dataclass(frozen=True)
class Trial:
    """`is_typical` is false if the values met an assumed equation only by chance."""

    sizes: Sizes
    values: Values
    left: Exact
    right: Exact
    holds: bool
    is_symmetric: bool
    is_typical: bool

    def counterexample(self) -> Counterexample:
        return Counterexample(
            {str(name): size for name, size in self.sizes.items()},
            {str(s): str(value) for s, value in self.values.items() if s not in self.sizes},
            str(self.left),
            str(self.right),
        )


class Trials:
    """`size_names` are the symbolic sizes, and `lengths` those of them that count sums' terms."""

    def __init__(self, relation: Relation, assumed: Sequence[Relation]) -> None:
        self.relation, self.assumed = relation, assumed
        sides = [side for r in (relation, *assumed) for side in (r.left, r.right)]
        self.parts = list(subexpressions(*sides))
        indices = {part.args[0] for part in self.parts if isinstance(part, IndexSum)}
        indices = indices.union(*map(free_indices, sides))
        self.lengths = {index.length for index in indices}
        sizes = self.lengths.union(*(measure(side).sizes for side in sides))
        sizes |= {part for part in self.parts if part.is_Symbol and part.is_integer}
        self.size_names = sorted((size for size in sizes if size.is_Symbol), key=str)
        self.largest_fixed = max((int(size) for size in sizes if size.is_Integer), default=1)
        self.degree = max(measure(side).degree for side in sides[:2])
        self.random = random.Random(0)
        self._written: dict[tuple[object, ...], tuple[Relation, list[Relation], list[Expr]]] = {}

    def uses(self, kind: type) -> bool:
        return any(isinstance(part, kind) for part in self.parts)

    @property
    def is_rational(self) -> bool:
        roots = any(part.is_Pow and not part.exp.is_Integer for part in self.parts)
        return not (roots or self.uses(sympy.log))

    @property
    def cases(self) -> int:
        """About how many cases the indicators and the free indices make, for one trial each."""
        families = {family_of(p): p for p in self.parts if isinstance(p, Indicator)}.values()
        indices = len(free_indices(self.relation.gap))
        return prod(4 if indices_of(g) else 2 for g in families) * 2**indices

    def is_general(self, sizes: Sizes) -> bool:
        """At size 1 all matrices commute, so a trial there says little."""
        return all(sizes[name] > 1 for name in self.size_names)

    def small_sizes(self) -> list[Sizes]:
        count = len(self.size_names)
        if count < 5:
            choices = list(product((1, 2, 3), repeat=count))
        else:
            choices = [tuple(self.random.choices((1, 2, 3), k=count)) for _ in range(81)]
        ordered = sorted(
            {*choices, *((n,) * count for n in (1, 2, 3))},
            key=lambda sizes: (max(sizes, default=0), sum(sizes), sizes),
        )
        return self._affordable(dict(zip(self.size_names, c, strict=True)) for c in ordered)

    def sizes_from(self, least: int) -> list[Sizes]:
        """Unequal sizes in several orders, and equal ones. A sum gets at most six terms."""
        count = len(self.size_names)
        # The rotations and their reverses put each pair of sizes in both orders.
        turns = [[(i + turn) % count for i in range(count)] for turn in range(min(count, 3))]
        orders = [*turns, *(turn[::-1] for turn in turns), [1] * count]
        return self._affordable(
            {
                name: min(least, 6) - place % 2 if name in self.lengths else least + place
                for name, place in zip(self.size_names, order, strict=True)
            }
            for order in orders
        )

    def _affordable(self, choices: Iterator[Sizes]) -> list[Sizes]:
        """Each once, with fewer terms in the sums where they would be too many."""
        kept: list[Sizes] = []
        for sizes in choices:
            while self.lengths and self._terms(self.relation.gap, sizes, {}) > _MOST_TERMS:
                longest = max(
                    (n for n in sizes if n in self.lengths), key=sizes.__getitem__, default=None
                )
                if longest is None or sizes[longest] <= 2:
                    if self._terms(self.relation.gap, sizes, {}) > 20 * _MOST_TERMS:
                        raise SymsldsError("its sums nest too deeply to be written out for a trial")
                    break
                sizes[longest] -= 1
            if sizes not in kept:
                kept.append(sizes)
        return kept

    def _terms(self, part: Expr, sizes: Sizes, done: dict[Expr, int]) -> int:
        if part not in done:
            own = len(positions(part.args[0], sizes)) if isinstance(part, IndexSum) else 1
            done[part] = own * max((self._terms(p, sizes, done) for p in operands(part)), default=1)
        return done[part]

    def run(self, sizes: Sizes, field: Field, style: Spread) -> Trial | None:
        """None if the values drawn miss an assumption, or leave a side undefined.

        Modulo a prime nothing is positive, so there the assumptions are left out.
        """
        free = sorted(free_indices(self.relation.gap), key=str)
        chosen = {index: self.random.choice(positions(index, sizes)) for index in free}
        relation, assumed, symbols = self._instance(sizes, chosen)
        sampler = Sampler(self.random, field, sizes, style)
        values = sampler.values(symbols)
        try:
            is_typical = bool(field.prime) or assumptions.meet(assumed, values, sampler)
            evaluate = FullEvaluator(field, values, sizes)
            left, right, gap = map(evaluate, (relation.left, relation.right, relation.gap))
            if not field.prime and not all(_is_possible(s, evaluate) for s in symbols):
                return None
        except Undefined:
            return None
        is_equation = relation.is_equation
        return Trial(
            sizes=sizes | {index: int(at) for index, at in chosen.items()},
            values=values,
            left=left,
            right=right,
            holds=gap.is_zero() if is_equation else gap.is_positive(relation.is_strict),
            is_symmetric=is_equation or gap.is_symmetric(),
            is_typical=is_typical,
        )

    def _instance(
        self, sizes: Sizes, chosen: dict[Expr, Expr]
    ) -> tuple[Relation, list[Relation], list[Expr]]:
        """The relation and the assumptions with their sums written out, and all their symbols."""
        key = *(sizes.get(length) for length in self.lengths), *chosen.values()
        if key not in self._written:
            relation = _at(self.relation, chosen, sizes)
            assumed = [_at(a, at, sizes) for a in self.assumed for at in _every(a.gap, sizes)]
            symbols = set(relation.symbols).union(*(a.symbols for a in assumed))
            for g in [symbol for symbol in symbols if isinstance(symbol, Indicator)]:
                members = [g]
                if isinstance(g, ModeIndicator):
                    every = product(*(positions(index, sizes) for index in g.args[2:]))
                    members = [g.func(MemberName(family_of(g), *at), *g.args[1:]) for at in every]
                symbols.update(members)
            self._written[key] = relation, assumed, sorted(symbols, key=str)
        return self._written[key]


def _is_possible(symbol: Expr, evaluate: FullEvaluator) -> bool:
    """An indicator is never 0 if its probability is 1, nor 1 if that is 0."""
    if not isinstance(symbol, Indicator):
        return True
    p = written_out(symbol.probability, evaluate.sizes)
    if not measure(p).symbols <= evaluate.values.keys():
        return True
    return bool(evaluate(p).entries.item() != 1 - evaluate(symbol).entries.item())


def _every(expression: Expr, sizes: Sizes) -> list[dict[Expr, Expr]]:
    free = sorted(free_indices(expression), key=str)
    return [
        dict(zip(free, at, strict=True)) for at in product(*(positions(i, sizes) for i in free))
    ]


def _at(relation: Relation, indices: dict[Expr, Expr], sizes: Sizes) -> Relation:
    left, right = (written_out(renamed(s, indices), sizes) for s in (relation.left, relation.right))
    return replace(relation, left=left, right=right)
