"""Random systems in exact rationals.

Hypothesis draws the structure and a seed; the entries come from the seed, so that a typical case
is generic and not mostly zeros.
"""

import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

from tests.reference import Case, Model, Wired


class Entries:
    def __init__(self, seed, diagonal=False):
        self.random, self.diagonal = random.Random(seed), diagonal

    def matrix(self, rows, columns, scale=1):
        found = [
            [Fraction(self.random.randint(-9, 9), 10) * scale for _ in range(columns)]
            for _ in range(rows)
        ]
        return np.array(found, dtype=object)

    def operator(self, rows, columns, scale=1):
        M = self.matrix(rows, columns, scale)
        return M * np.eye(rows, dtype=int) if self.diagonal else M

    def covariance(self, size, singular=False):
        root = self.operator(size, size)
        root[:, 0] *= not singular
        return root @ root.T + (0 if singular else np.eye(size, dtype=int) * Fraction(1, 10))

    def chances(self, rows, columns, sparse=False):
        counts = np.array(
            [[self.random.randint(1, 6) for _ in range(columns)] for _ in range(rows)], object
        )
        for row in counts if sparse else ():
            row[self.random.sample(range(columns), self.random.randrange(columns))] = 0
        return counts * np.array([[Fraction(1, total)] for total in counts.sum(axis=1)])

    def model(self, z, m, offsets=True, singular=False, scale=1):
        return Model(
            self.operator(z, z, scale),
            self.matrix(z, 1, offsets),
            self.covariance(z, singular),
            self.operator(m, z),
            self.matrix(m, 1, offsets),
            self.covariance(m),
        )


def fewer(divisor):
    """Settings for a slow property: a share of the profile's examples, and at least ten."""
    return settings(max_examples=max(10, settings().max_examples // divisor))


def make_case(
    seed,
    r=2,
    z=2,
    m=1,
    J=None,
    k=None,
    gain="recursive",
    offsets=True,
    singular=False,
    sparse=False,
    diagonal=False,
    scale=1,
):
    """With no J, the bank is the true modes and the filter starts from the truth."""
    draw = Entries(seed, diagonal)
    modes = [draw.model(z, m, offsets, singular, scale) for _ in range(r)]
    if draw.random.random() < 0.3:
        modes = [replace(mode, H=modes[0].H, d=modes[0].d) for mode in modes]
    x0, P0 = draw.matrix(z, 1, 3), draw.covariance(z, singular)
    T = np.eye(z, dtype=int).astype(object) if k is None else draw.matrix(k, z)
    bank = modes if J is None else [draw.model(len(T), m, offsets, False, scale) for _ in range(J)]
    start = (x0, P0) if J is None else (draw.matrix(len(T), 1), draw.covariance(len(T)))
    if gain == "fixed":
        gain = draw.operator(len(T), m, Fraction(1, 2))
    chain = draw.chances(r, r, sparse), draw.chances(1, r, sparse)[0]
    return Case(modes, x0, P0, *chain, bank, draw.chances(r, len(bank), sparse), T, *start, gain)


@st.composite
def cases(draw, modes=4, states=3, gains=("recursive", "fixed"), own_bank=True, **fixed):
    z = draw(st.integers(1, states))
    options = {
        "r": draw(st.integers(1, modes)),
        "z": z,
        "m": z if fixed.get("diagonal") else draw(st.integers(1, min(states, 3))),
        "gain": draw(st.sampled_from(gains)),
        "offsets": draw(st.booleans()),
        "singular": draw(st.booleans()),
        "sparse": draw(st.booleans()),
    }
    if own_bank and draw(st.booleans()):
        options["J"] = draw(st.integers(1, 2))
        if not fixed.get("diagonal") and draw(st.booleans()):
            options["k"] = draw(st.integers(1, z))
    return make_case(draw(st.integers(0, 2**32)), **options | fixed)


def few_steps(case, paths=300):
    pairs = len(case.modes) * len(case.bank)
    return max(n for n in range(2, 6) if n == 2 or pairs**n <= paths)


@st.composite
def wired_cases(draw, steps=4):
    z, m, inputs = draw(st.integers(1, 3)), draw(st.integers(1, 3)), draw(st.integers(1, 2))
    seed, k = draw(st.integers(0, 2**32)), draw(st.none() | st.integers(1, z))
    case = make_case(seed, draw(st.integers(1, 2)), z, m, 1, k, singular=draw(st.booleans()))
    rows, delays = (
        draw(st.permutations(range(m))),
        st.lists(st.integers(0, 2), min_size=m, max_size=m),
    )
    count = draw(st.integers(1, m))
    driving = rows[count : draw(st.integers(count, m))]
    entries, own_inputs = Entries(seed + 1), len(driving) or inputs

    def matrices(*shapes):
        return (entries.matrix(*shape).astype(float) for shape in shapes)

    return Wired(
        case.floats(),
        *matrices((steps, inputs), (z, inputs), (m, inputs)),
        draw(delays),
        *matrices((steps, own_inputs), (len(case.T), own_inputs), (m, own_inputs)),
        draw(delays),
        rows[:count],
        driving,
        *matrices((1, z)),
        lag=draw(st.integers(0, 1)),
    )
