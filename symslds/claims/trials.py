"""Try a claim on random exact matrices, and look for a small counterexample."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice, product
from typing import Any

import numpy as np

from symslds.algebra.evaluate import Evaluator
from symslds.algebra.measure import measure
from symslds.algebra.vectors import MomentSymbol, SymmetricSymbol
from symslds.claims.exact import PRIME, Exact, Field, Singular

Sizes = dict[Any, int]


@dataclass(frozen=True)
class Counterexample:
    """Values at which the two sides differ, as text; `[1 2; 3 4]` is a matrix by rows.

    Symmetric matrices are positive definite, and so is the joint covariance of the vectors.
    """

    sizes: dict[str, int]
    values: dict[str, str]
    left: str
    right: str


class Trials:
    def __init__(self, left: Any, right: Any) -> None:
        self.sides = left, right
        first, second = measure(left), measure(right)
        self.symbols = sorted(first.symbols | second.symbols, key=str)
        self.names = sorted((s for s in first.sizes | second.sizes if s.is_Symbol), key=str)
        self.largest_fixed = max(
            (int(s) for s in first.sizes | second.sizes if s.is_Integer), default=1
        )
        self.degree = max(first.degree, second.degree)
        self.random = random.Random(0)

    def small_sizes(self) -> list[Sizes]:
        choices = (
            list(product((1, 2, 3), repeat=len(self.names)))
            if len(self.names) < 5
            else [tuple(self.random.choices((1, 2, 3), k=len(self.names))) for _ in range(81)]
        )
        ordered = sorted(
            {*choices, *((n,) * len(self.names) for n in (1, 2, 3))},
            key=lambda c: (max(c, default=0), sum(c), c),
        )
        return [dict(zip(self.names, sizes, strict=True)) for sizes in ordered]

    def large_sizes(self) -> list[Sizes]:
        """Unequal, in several orders, and above the degree: small matrices obey more identities."""
        return list(self.sizes_from(max(self.degree, 3) + 1))

    def sizes_from(self, least: int) -> Iterator[Sizes]:
        count = len(self.names)
        # The rotations and their reverses put each pair of sizes in both orders.
        turns = [tuple((i + turn) % count for i in range(count)) for turn in range(min(count, 3))]
        for order in dict.fromkeys([*turns, *(turn[::-1] for turn in turns)]):
            yield {name: least + place for name, place in zip(self.names, order, strict=True)}
        yield dict.fromkeys(self.names, least + 1)

    def holds_at(self, sizes: Sizes) -> bool | None:
        """One trial, modulo the prime unless it is tiny; None if an inverse does not exist."""
        tiny = max(sizes.values(), default=1) <= 1 and self.largest_fixed <= 3
        try:
            _, left, right = self._trial(sizes, Field(None if tiny else PRIME), range(PRIME))
        except Singular:
            return None
        return left.equals(right)

    def counterexample(self, sizes: Sizes) -> Counterexample:
        """For sizes at which `holds_at` is false. Of a few that fail, the shortest to write."""
        wanted = (
            12 if max([self.largest_fixed, *sizes.values()]) <= 3 and len(self.symbols) <= 12 else 1
        )
        return min(islice(self._failures(sizes), wanted), key=lambda example: len(str(example)))

    def _failures(self, sizes: Sizes) -> Iterator[Counterexample]:
        # What fails modulo a prime fails for most integers, so widening the range soon ends.
        for attempt in range(10**9):
            entries = (
                range(2 + attempt % 2) if attempt < 60 else range(-attempt // 30, attempt // 30)
            )
            try:
                values, left, right = self._trial(sizes, Field(), entries)
            except Singular:
                continue
            if not left.equals(right):
                yield Counterexample(
                    {str(name): size for name, size in sizes.items()},
                    {str(symbol): str(value) for symbol, value in values.items()},
                    str(left),
                    str(right),
                )

    def _trial(
        self, sizes: Sizes, field: Field, entries: range
    ) -> tuple[dict[Any, Exact], Exact, Exact]:
        evaluate = Evaluator(field, {}, sizes)

        def draw(rows: int, columns: int) -> Exact:
            return field.of(
                [[self.random.choice(entries) for _ in range(columns)] for _ in range(rows)]
            )

        def positive_definite(size: int) -> Exact:
            # A dominant diagonal, so that an example is a valid covariance.
            lower = np.tril(draw(size, size).entries)
            M = lower + np.tril(lower, -1).T
            return field.of(
                M
                + np.diag(
                    1
                    + np.abs(M).sum(axis=1)
                    - 2 * np.minimum(M.diagonal(), 0)
                    - np.abs(M.diagonal())
                )
            )

        covariances = [s for s in self.symbols if isinstance(s, MomentSymbol) and len(s.of) == 2]
        rows: dict[Any, slice] = {}
        total = 0
        for vector in dict.fromkeys(v for s in covariances for v in s.of):
            rows[vector] = slice(total, total := total + evaluate.size(vector.rows))
        joint = positive_definite(total).entries if total else None

        values = {}
        for symbol in self.symbols:
            if symbol in covariances:
                assert joint is not None
                values[symbol] = field.of(joint[rows[symbol.of[0]], rows[symbol.of[1]]])
            elif isinstance(symbol, SymmetricSymbol):
                values[symbol] = positive_definite(evaluate.size(symbol.rows))
            elif symbol.is_Matrix:
                values[symbol] = draw(*map(evaluate.size, symbol.shape))
            elif symbol in sizes:
                values[symbol] = field.number(Fraction(sizes[symbol]))  # as in trace(I) = z
            else:
                # Between 0 and 1, since a scalar is often a probability.
                values[symbol] = field.number(Fraction(1, 2 + abs(self.random.choice(entries))))
        evaluate.values.update(values)
        return values, evaluate(self.sides[0]), evaluate(self.sides[1])
