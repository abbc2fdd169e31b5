"""Random models of the kinds on which doubles fail, in exact rationals.

Hypothesis draws every choice and every power of ten, so a failure shrinks to the fewest parts and
the tamest numbers that still show it.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import scipy.linalg
from hypothesis import strategies as st

from tests.reference import Case, Model


def exact(rows):
    return np.frompyfunc(lambda value: Fraction(str(value)), 1, 1)(np.array(rows, dtype=object))


def powers(low, high):
    return st.integers(low, high).map(lambda power: Fraction(10) ** power)


def diagonal(entries):
    return np.diag(np.array(entries, dtype=object))


@st.composite
def parts(draw, kinds):
    """A part's A, the A of a filter that has it wrong, and the direction in which noise enters."""
    kind = draw(st.sampled_from(kinds))
    if kind in ("velocity", "acceleration"):
        dt, size = draw(powers(-2, 3)), 2 if kind == "velocity" else 3
        A = exact([[1, dt, dt * dt / 2], [0, 1, dt], [0, 0, 1]])[:size, :size]
        wrong = A.copy()
        wrong[-1, -1] = Fraction(9, 10)
        return A, wrong, exact([dt * dt / 2, dt, 1])[:size]
    if kind == "seasonal":
        A = exact(np.roll(np.eye(draw(st.integers(2, 4)), dtype=int), 1, axis=0))
        wrong = A.copy()
        A[0, -1], wrong[0, -1] = draw(st.sampled_from([Fraction(19, 20), 1])), Fraction(4, 5)
        return A, wrong, exact(np.eye(len(A), dtype=int)[0])
    A, wrong, noise = {
        "decay": ([[0.9]], [[0.5]], [1]),
        "walk": ([[1]], [[0.99]], [1]),
        "bias": ([[1]], [[1]], [0]),
        "rotation": ([[0.6, -0.8], [0.8, 0.6]], [[0.8, -0.6], [0.6, 0.8]], [1, 0]),
        "unstable": ([[-1.25]], [[-1.25]], [1]),
        # Poles 1.2 and 0.5, against 1.2 and 0.2: the state explodes, and the error does not.
        "shared pole": ([[1.7, -0.6], [1, 0]], [[1.4, -0.24], [1, 0]], [1, 0]),
    }[kind]
    return exact(A), exact(wrong), exact(noise)


KINDS = (
    "decay",
    "walk",
    "bias",
    "velocity",
    "acceleration",
    "seasonal",
    "rotation",
    "unstable",
    "shared pole",
)


@st.composite
def hard_cases(draw, modes=2, kinds=KINDS, most_parts=2, vaguest=16, units=12):
    """Parts that are seen through shared and spare sensors, by a filter that may be mistuned."""
    chosen = draw(st.lists(parts(kinds), min_size=1, max_size=most_parts))
    noise_levels = st.one_of(powers(-8, 2), st.just(0))
    A, wrong = (scipy.linalg.block_diag(*(part[i] for part in chosen)) for i in (0, 1))
    Q = scipy.linalg.block_diag(*(draw(noise_levels) * np.outer(g, g) for _, _, g in chosen))
    z, firsts = len(A), np.cumsum([0] + [len(part[0]) for part in chosen[:-1]])
    H = exact(np.zeros((draw(st.integers(1, 3)), z), dtype=int))
    for row in H:
        row[firsts] = [Fraction(draw(st.sampled_from(["1", "0", "0.52"]))) for _ in firsts]
    m = len(H)
    R = diagonal([draw(powers(-2, 2)) * (1 + 3 * j) for j in range(m)])
    true = Model(A, exact([[0]] * z), Q, H, exact([[0]] * m), R)

    def prior():
        return diagonal([draw(st.one_of(powers(0, vaguest), st.just(0))) for _ in range(z)])

    x0, P0 = exact([[draw(st.sampled_from([0, 1, 6_400_000]))] for _ in range(z)]), prior()
    others = {
        "noisier": replace(true, Q=100 * Q),
        "lost": replace(true, H=0 * H),
        "offset": replace(true, d=true.d + 3),
        "other A": replace(true, A=wrong),
    }
    truths = [true] + [
        others[draw(st.sampled_from(list(others)))] for _ in range(draw(st.integers(0, modes - 1)))
    ]
    r = len(truths)
    own = replace(true, Q=Q * draw(powers(-3, 3)), R=R * draw(powers(-1, 1)))
    own = replace(own, A=wrong) if draw(st.booleans()) else own
    bank = truths if r > 1 and draw(st.booleans()) else [own]

    def staying(size, stay):
        return exact([[1]]) if size == 1 else stay * np.eye(size, dtype=int) + (1 - stay) / size

    case = Case(
        modes=truths,
        x0=x0,
        P0=P0,
        Z=staying(r, Fraction(draw(st.sampled_from(["0.8", "0", "0.998"])))),
        prior=exact([Fraction(1, r)] * r),
        bank=bank,
        detection=staying(r, Fraction(4, 5)) if len(bank) > 1 else exact([[1]] * r),
        T=exact(np.eye(z, dtype=int)),
        own_x0=x0 + draw(st.sampled_from([0, 1])),
        own_P0=prior() if draw(st.booleans()) else P0,
    )
    return in_units(case, *draw(changes_of_units(case, units)))


def changes_of_units(case, decades=12, factors=(1,)):
    """A factor for each state and one for each sensor."""
    unit = st.builds(
        lambda a, b: a * Fraction(str(b)), powers(-decades, decades), st.sampled_from(factors)
    )
    m, z = case.modes[0].H.shape
    return st.tuples(*(st.lists(unit, min_size=size, max_size=size).map(exact) for size in (z, m)))


def in_units(case, states, sensors):
    """The same case with x and y multiplied by these factors. The filter must have T = I."""
    x, y = states[:, None], sensors[:, None]

    def converted(m):
        return Model(x * m.A / x.T, x * m.b, x * m.Q * x.T, y * m.H / x.T, y * m.d, y * m.R * y.T)

    return replace(
        case,
        modes=list(map(converted, case.modes)),
        bank=list(map(converted, case.bank)),
        x0=x * case.x0,
        P0=x * case.P0 * x.T,
        own_x0=x * case.own_x0,
        own_P0=x * case.own_P0 * x.T,
        gain=case.gain if isinstance(case.gain, str) else x * case.gain / y.T,
    )
