"""One table of divisions, for every back end that runs a filter's lines and for the simulator."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

import symslds as ss
from tests.codegen.targets import load, unroll_up_to
from tests.numeric.test_compiled import with_numba

SCALES = np.diag([1e-9, 1, 1e12])
FULL = np.array([[2, 1, -1], [1, 0.5, 3], [4, -2, 1]])
# S, and the variances of the sensors' noises.
REGULAR = {
    "a zero pivot": ([[0, 1], [-0.5, 0.3]], [1, 2]),
    "a tiny pivot": ([[1e-20, 1], [1, 1]], [1, 2]),
    "a later zero pivot": (FULL, [1, 2, 3]),
    "no diagonal": ([[0, 2, 0], [0, 0, 3], [5, 0, 0]], [1, 2, 3]),
    "badly scaled": (SCALES @ FULL @ SCALES, [1e-18, 2, 3e24]),
    "a silent sensor": ([[0, 0, 0], [0, 0, 2], [0, 3, 1]], [0, 2, 3]),
}
SINGULAR = {
    "singular": ([[1, 2], [2, 4]], [1, 2]),
    "zeros that are no silent sensor": ([[0, 0], [0, 1]], [1, 2]),
}


def study(S, R):
    """The state is 0, so the error is -inv(S) times the noise. S is not known in advance."""
    size = len(R)
    entries = [[f"s*{entry!r}" for entry in row] for row in np.array(S, dtype=float).tolist()]
    model = ss.SLDS(A=0, Q=0, H=0 * np.eye(size), R=R, x0=[0] * size, P0=0, parameters={"s": 1})
    lines = "W = W; xh = inv(W)*y"
    return model, ss.Equations({"xh": "x0", "W": "S"}, lines, "xh", matrices={"S": entries})


def expected(S, R):
    used = np.flatnonzero(R)
    rationals = sympy.Matrix(np.vectorize(Fraction)(np.array(S, float)[np.ix_(used, used)]))
    variance = np.zeros(len(R))
    variance[used] = np.array(rationals.inv(), dtype=float) ** 2 @ np.array(R)[used]
    return variance


def in_numpy(model, spec, monkeypatch):
    return ss.error_moments(model, spec, 2).variance[2]


def on_a_tape(model, spec, monkeypatch):
    # What the tape gets wrong must not be mended by NumPy or by decimals.
    monkeypatch.setattr("symslds.support.limits.DECIMAL_SECONDS", 0)
    monkeypatch.setattr("symslds.api.error_moments.divergence", lambda *_: "")
    result, windows = with_numba(model, spec, 2)
    assert windows == 1 or not np.isfinite(result.variance[2]).all()
    return result.variance[2]


def as_a_formula(model, spec, monkeypatch):
    formula = ss.closed_form(model, spec, at=1)
    values = {formula.symbols["s"]: 1}
    for symbol, value in formula.definitions:
        values[symbol] = value.subs(values)
    return np.array([variance.subs(values) for variance in formula.variance], dtype=float)


def generated(target, unroll):
    def variance(model, spec, monkeypatch):
        unroll_up_to(unroll, target, monkeypatch)
        return load(ss.generate(model, spec, target), model.states).moments(2)[2][2]

    return variance


BACK_ENDS = [
    in_numpy,
    on_a_tape,
    as_a_formula,
    pytest.param(generated("numpy", 10**5), id="entries"),
    pytest.param(generated("numpy", 1), id="matrices"),
    pytest.param(generated("c", 10**5), id="c", marks=pytest.mark.slow),
    pytest.param(generated("jax", 10**5), id="jax", marks=pytest.mark.slow),
    pytest.param(generated("matlab", 1), id="matlab", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("name", REGULAR)
@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_a_regular_matrix_is_inverted(back_end, name, monkeypatch):
    found = back_end(*study(*REGULAR[name]), monkeypatch)
    assert_allclose(found, expected(*REGULAR[name]), rtol=1e-9)


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_a_singular_matrix_gives_no_number(back_end, name, monkeypatch):
    try:
        found = back_end(*study(*SINGULAR[name]), monkeypatch)
    except ss.SymsldsError as error:
        found, reason = np.nan, str(error)
        assert "singular" in reason
    assert not np.isfinite(found).all()


@pytest.mark.parametrize("name", REGULAR)
def test_the_simulator_inverts_it_too(name):
    found = ss.simulate(*study(*REGULAR[name]), 2, runs=20_000).variance[2]
    assert_allclose(found, expected(*REGULAR[name]), rtol=0.05)


@pytest.mark.parametrize("name", SINGULAR)
def test_the_simulator_refuses_a_singular_one(name):
    with pytest.raises(ss.SymsldsError, match="line 1: at step 1, it inverts a singular"):
        ss.simulate(*study(*SINGULAR[name]), 2, runs=10)


@pytest.mark.parametrize("target", ["numpy", "numba", "jax", "c", "matlab"])
@pytest.mark.slow
def test_an_information_filter_whose_inverse_needs_a_row_exchange(target):
    model = ss.SLDS(
        A=[[0, 1], ["-a", 0.3]], Q=1, H=[1, 0], R=1, x0=[1, 0], P0=1, parameters={"a": 0.5}
    )
    step = """
        W = inv(A)'*Y*inv(A)
        C = W*inv(W + inv(Q))
        i = (I - C)*inv(A)'*i + H'*inv(R)*y
        Y = (I - C)*W + H'*inv(R)*H"""
    spec = ss.Equations({"Y": "inv(P0)", "i": "inv(P0)*x0"}, step, "inv(Y)*i")
    found = load(ss.generate(model, spec, target)).mse(8)
    assert_allclose(found, ss.error_moments(model, ss.Kalman(), 8).mse, rtol=1e-9)
