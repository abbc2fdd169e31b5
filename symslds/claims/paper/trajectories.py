"""The paper's sums over trajectories, as claims about two steps of a two-mode chain.

The probabilities and the sizes are symbols. Each pair of true mode i and filter model j has its
own letters J, G, L, M for the step e' = J x + G e + L nu + M omega, which (14) and (17) establish.
"""

from collections.abc import Iterable
from itertools import permutations, product
from math import prod
from typing import Any

from sympy import MatAdd, MatMul, MatrixSymbol, Rational, Transpose, ZeroMatrix, symbols

from symslds.algebra.moments import Cov, E
from symslds.algebra.vectors import noise, random_vector, symmetric
from symslds.claims.verdict import Claim
from symslds.derivation import equations as d

z, m = d.z, d.m
x, e = d.x, random_vector("e", z)
HALF = Rational(1, 2)

Pair = tuple[int, int]
Chances = list[list[Any]]


def _rows(*first: Any) -> Chances:
    return [[p, 1 - p] for p in first]


def _sum(terms: Iterable[tuple[Any, Any]]) -> Any:
    return MatAdd(*(MatMul(weight, term) for weight, term in terms))


def _outer(u: Any, v: Any) -> Any:
    return MatMul(u, Transpose(v))


def _second(u: Any, v: Any) -> Any:
    return MatAdd(Cov(u, v), _outer(E(u), E(v)))


def _letters(pair: Pair, n: int) -> dict[Any, Any]:
    i, j = (index + 1 for index in pair)
    Q = symmetric(f"Q{i}", z)
    return {
        d.A: MatrixSymbol(f"A{i}", z, z), d.Q: Q, d.b: ZeroMatrix(z, 1), d.c: ZeroMatrix(z, 1),
        d.J: MatrixSymbol(f"J{i}{j}", z, z), d.G: MatrixSymbol(f"G{j}", z, z),
        d.L: MatrixSymbol(f"L{j}", z, z), d.M: MatrixSymbol(f"M{j}", z, m),
        d.nu: noise(f"nu{i}_{n}", Q), d.omega: noise(f"omega_{n}", d.R),
    }  # fmt: skip


def _step(state: tuple[Any, Any], pair: Pair, n: int) -> tuple[Any, Any]:
    values = _letters(pair, n) | {d.x: state[0], d.e: state[1]}
    return d.next_state(d.x).xreplace(values), d.recursion().error.xreplace(values)


class _Chain:
    """Two steps with these chances. One column of `detection` makes it a single filter."""

    def __init__(self, prior: list[Any], Z: Chances, detection: Chances) -> None:
        self.prior, self.Z, self.detection = prior, Z, detection
        self.pairs = list(product(range(2), range(len(detection[0]))))
        self.errors = {
            (a, b): _step(_step((x, e), a, 1), b, 2)[1] for a, b in product(self.pairs, repeat=2)
        }

    def chance(self, path: tuple[Pair, Pair]) -> Any:
        (i, _), (k, _) = path
        return prod([self.prior[i], self.Z[i][k], *(self.detection[a][b] for a, b in path)])

    def over_paths(self) -> tuple[Any, Any]:
        """E(e_2) and E(e_2 e_2'), as the paper sums them."""
        paths = [(self.chance(path), error) for path, error in self.errors.items()]
        return _sum((p, E(u)) for p, u in paths), _sum((p, _second(u, u)) for p, u in paths)

    def by_recursion(self, pooled: bool = False, cross: bool = True) -> tuple[Any, Any]:
        """The same from the toolkit's recursion, which carries raw moments for each mode.

        `pooled` carries them for all modes together, and without `cross`, E(e x') is E(e) E(x)'.
        """
        start = [E(x), E(e), _second(x, x), _second(e, x), _second(e, e)]
        after = [self._advance(start, 1, i) for i in range(2)]
        total = []
        for k in range(2):
            weights = [self.prior[i] * (1 if pooled else self.Z[i][k]) for i in range(2)]
            mixed = [_sum(zip(weights, moment, strict=True)) for moment in zip(*after, strict=True)]
            if not cross:
                mixed[3] = _outer(mixed[1], mixed[0])
            total.append((self.Z[0][k] if pooled else 1, self._advance(mixed, sum(weights), k)))
        return _sum((w, moments[1]) for w, moments in total), _sum(
            (w, moments[4]) for w, moments in total
        )

    def _advance(self, moments: list[Any], mass: Any, i: int) -> list[Any]:
        """With no offsets, raw second moments obey the covariance recursion."""
        recursion, by_pick = d.recursion(), []
        for j in range(len(self.detection[i])):
            values = _letters((i, j), 0) | dict(zip(d.MOMENTS.values(), moments, strict=True))
            values |= {
                N: MatMul(mass, recursion.coefficients[N].xreplace(values))
                for N in (d.Nxx, d.Nex, d.Nee)
            }
            by_pick.append(
                [recursion.step[moment].xreplace(values) for moment in d.MOMENTS.values()]
            )
        return [
            _sum(zip(self.detection[i], moment, strict=True))
            for moment in zip(*by_pick, strict=True)
        ]


def _indicator_claim(members: int, statement: str) -> Claim:
    """Step with whatever the indicators s_n and t_n select, or sum over paths: is it the same?"""
    chain = _Chain([1, 0], _rows(1, 1), [[1] * members] * 2)
    modes, picks = _rows(*symbols("s1 s2")), _rows(*symbols("t1 t2")) if members > 1 else [[1], [1]]
    state: tuple[Any, Any] = (x, e)
    for n in range(2):
        cases = [(modes[n][i] * picks[n][j], _step(state, (i, j), n + 1)) for i, j in chain.pairs]
        state = _sum((w, s[0]) for w, s in cases), _sum((w, s[1]) for w, s in cases)
    delta = {
        path: prod(modes[n][i] * picks[n][j] for n, (i, j) in enumerate(path))
        for path in chain.errors
    }
    return Claim(
        state[1], _sum((delta[path], error) for path, error in chain.errors.items()), statement
    )


def _covariance_claim(chain: _Chain, statement: str) -> Claim:
    """The law of total covariance against the paper's E(e e') - E(e) E(e)', for any path errors."""
    paths = [(chain.chance(path), random_vector(f"e{n}", z)) for n, path in enumerate(chain.errors)]
    mean = _sum((p, E(u)) for p, u in paths)
    gaps = [(p, u, MatAdd(E(u), MatMul(-1, mean))) for p, u in paths]
    total = _sum((p, MatAdd(Cov(u), _outer(gap, gap))) for p, u, gap in gaps)
    return Claim(
        total, _sum([*((p, _second(u, u)) for p, u in paths), (-1, _outer(mean, mean))]), statement
    )


def sum_claims() -> dict[str, Claim]:
    (prior,), Z = _rows(symbols("pi1")), _rows(*symbols("Z11 Z21"))
    single, switching = _Chain(prior, Z, [[1], [1]]), _Chain(prior, Z, _rows(*symbols("D11 D21")))
    claims = {}
    for chain, number, path in ((single, 15, "l"), (switching, 18, "lq")):
        (mean, second), (mean_sum, second_sum) = chain.by_recursion(), chain.over_paths()
        e_path = f"e^{path}"
        claims[f"eq{number}"] = _indicator_claim(
            len(path), f"e_n == sum_{path} delta_{path}*{e_path}"
        )
        claims[f"eq{number + 1}"] = Claim(
            mean, mean_sum, f"E(e_n) == sum_{path} pi_{path}*E({e_path})"
        )
        statement = f"E(e_n*e_n') == sum_{path} pi_{path}*E({e_path}*{e_path}')"
        claims[f"eq{number + 1}_second_moment"] = Claim(second, second_sum, statement)
    return claims | {
        "cov_from_sums": _covariance_claim(single, "Cov(e_n) == E(e_n*e_n') - E(e_n)*E(e_n)'")
    }


def equal_transition_claims() -> dict[str, Claim]:
    """(20) and the sentences under it. L_ij is the step when mode i occurs and j is detected."""
    p = symbols("p")
    chain = _Chain([HALF, HALF], _rows(HALF, HALF), [[p, 1 - p], [1 - p, p]])
    # s = 1 if mode 1 occurs at step 2, and t = 1 if the mode is detected rightly.
    s, t = symbols("s t")
    before = _step((x, e), (0, 0), 1)
    L = [
        _sum([(t, _step(before, (i, i), 2)[1]), (1 - t, _step(before, (i, 1 - i), 2)[1])])
        for i in range(2)
    ]
    picked = [[t, 1 - t], [1 - t, t]]
    occurred = _sum(
        ([s, 1 - s][i] * picked[i][j], chain.errors[(0, 0), (i, j)]) for i, j in chain.pairs
    )
    # As printed, delta is the constant 1/2; it is tried on the event s = t = 1.
    event = {t: Rational(1)}
    terms = [
        (HALF * chain.detection[i][j], random_vector(f"L{i + 1}{j + 1}", z)) for i, j in chain.pairs
    ]
    mean = _sum((w, E(u)) for w, u in terms)
    true = _sum([*((w, _second(u, u)) for w, u in terms), (-1, _outer(mean, mean))])
    own = [term for w, u in terms for term in ((w, _second(u, u)), (-w * w, _outer(E(u), E(u))))]
    between = [(-w * v, _outer(E(a), E(b))) for (w, a), (v, b) in permutations(terms, 2)]
    summed = chain.over_paths()[1]
    known = "E(e_n*e_n') == one step from E and Cov of x_{n-1} and of e_{n-1}"
    separate = "Cov(e_n) == sum_ij Cov(delta_ij*L_ij)"
    return {
        "eq20": Claim(
            chain.errors[(0, 0), (0, 0)],
            _sum((HALF, step) for step in L).xreplace(event),
            "e_n == delta*sum_i (delta_TD*L_TD,i + delta_FD*L_FD,i)",
        ),
        "eq20_corrected": Claim(
            occurred,
            _sum(zip([s, 1 - s], L, strict=True)),
            "e_n == sum_i delta_i*(delta_TD*L_TD,i + delta_FD*L_FD,i)",
        ),
        "eq20_uncorrelated": Claim(true, _sum(own), separate),
        "eq20_uncorrelated_corrected": Claim(
            true,
            _sum(own + between),
            separate + " - sum_(ij != kl) E(delta_ij*L_ij)*E(delta_kl*L_kl)'",
        ),
        "eq20_sufficiency": Claim(summed, chain.by_recursion(pooled=True, cross=False)[1], known),
        "eq20_sufficiency_corrected": Claim(
            summed, chain.by_recursion(pooled=True)[1], known + ", and Cov(e, x)"
        ),
    }
