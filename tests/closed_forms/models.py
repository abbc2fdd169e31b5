"""Models in symbols, random values for them, and the engine's answer at those values."""

from functools import cache

import numpy as np
from hypothesis import strategies as st

import symslds as ss

seeds = st.integers(0, 2**32)
# Values at which poles meet, vanish or lie on the unit circle.
special = st.sampled_from([0, 1, -1, 0.5, -0.5, 2, 0.25, 0.7, 1.3])

SCALAR = ss.SLDS(A="a", b="b", Q="q", H="h", R="r", x0="m", P0="v")
MISMATCHED = ss.Kalman(A="c", b=0, H=1, gain="k", x0=0)
KALMAN = ss.Kalman()


@cache
def switching_model(r, prior=None):
    Z = [[f"z{i}{j}" for j in range(r - 1)] for i in range(r)]
    Z = [[*row, " - ".join(["1", *row])] for row in Z]
    modes = {f"m{i}": {"A": f"a{i}", "b": f"b{i}", "Q": f"q{i}", "H": f"h{i}"} for i in range(r)}
    return ss.SLDS(modes=modes, R="r", d="dd", x0="x", P0=1, transition=Z, prior=prior and [*prior])


def switching_values(r, seed, pole):
    random = np.random.default_rng(seed)
    values = {"r": random.uniform(0.1, 2), "p": random.uniform(), "dd": random.normal(), "x": 1.0}
    for i, row in enumerate(random.dirichlet(np.ones(r), r)):
        values |= {f"z{i}{j}": probability for j, probability in enumerate(row[:-1])}
        values |= {
            f"a{i}": random.uniform(-pole, pole),
            f"b{i}": random.normal(),
            f"q{i}": random.uniform(0.1, 2),
            f"h{i}": random.uniform(0.3, 2),
        }
    return values | {"k": random.uniform(), "w": random.uniform()}


def uniform(seed, **ranges):
    random = np.random.default_rng(seed)
    return {name: random.uniform(*ends) for name, ends in ranges.items()}


@cache
def limit(model, spec):
    return ss.closed_form(model, spec, steady=True)


@cache
def any_step(model, spec):
    return ss.closed_form(model, spec, at="n")


def known(form, values):
    return {name: value for name, value in values.items() if name in form.symbols}


def at_steps(form, values, steps):
    """The formula at steps 0..`steps`."""
    values = known(form, values)
    return form.lambdify("n", *values)(np.arange(steps + 1), *values.values())


def recursion(model, spec, values, steps):
    return ss.error_moments(model._with_values(values), spec, steps)


def steady(model, spec, values):
    return ss.steady_state(model._with_values(values), {"f": spec})["f"]


def tracker(Q, **more):
    matrices = {"A": [[1, "T"], [0, 1]], "H": [1, 0], "R": "r", "x0": [0, 1], "P0": 1}
    return ss.SLDS(Q=Q, **(matrices | more))


def held_acceleration(q):
    return [[f"{q}*T^4/4", f"{q}*T^3/2"], [f"{q}*T^3/2", f"{q}*T^2"]]


def lost_packets(A="a", **parameters):
    return ss.SLDS(
        modes={"received": {"H": 1}, "lost": {"H": 0}},
        **{"A": A, "Q": 1, "R": 2.5, "x0": 0, "P0": 1, "transition": [["p", "1 - p"]] * 2},
        parameters=parameters,
    )
