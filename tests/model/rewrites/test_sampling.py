"""The simulator shares the sampled model, so it is held here against references of its own."""

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import symslds as ss
from symslds.filters.base import resolve
from symslds.model.text.discrete import DISCRETE_OPERATORS
from symslds.model.text.expression import evaluate, fold
from symslds.support.arithmetic import Arithmetic

SINGER = [[0, 1, 0], [0, 0, 1], [0, 0, "-a"]]
TURN = [[0, 1, 0, 0], [0, 0, 0, "-a"], [0, 0, 0, 1], [0, "a", 0, 0]]
CLASSICS = {
    "Gauss-Markov": ([["-1/a"]], ["q"]),
    "constant velocity": ([[0, 1], [0, 0]], [0, "q"]),
    "constant acceleration": ([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [0, 1, "q"]),
    "Singer": (SINGER, [0, 0, "2*a*q"]),
    "coordinated turn": (TURN, [0, "q", 0, "q"]),
    "two biases": ([[0, 1, 1], [0, "-a", 0], [0, 0, "-a^2"]], [0, 1, 1]),
    "oscillator": ([[0, 1], ["-a^2", 0]], [0, "q"]),
    "damped spring": ([[0, 1], [-0.5, -0.4]], [0, "q"]),
}


def continuous(A, Q, dt, **more):
    z = len(A)
    more = {"b": np.arange(1, z + 1), "H": 1, "R": 1, "P0": 1, "x0": np.zeros(z)} | more
    return ss.SLDS(time="continuous", dt=dt, A=A, Q=Q, **more)


def sampled(model, steps=1, arithmetic=None):
    mode = model._truth.modes["only"]
    options = {"arithmetic": arithmetic} if arithmetic else {}
    return [M.numbers(model.parameters, steps, **options) for M in (mode.A, mode.b, mode.Q)]


def reference(A, b, Q, dt, digits=60):
    """Van Loan's block exponential, with digits to spare for its growth."""
    z = len(A)
    with mpmath.workdps(digits):
        A, b, Q = (
            mpmath.matrix([[mpmath.mpf(str(e)) for e in row] for row in M]) for M in (A, b, Q)
        )
        block = mpmath.zeros(2 * z + 1)
        block[:z, :z], block[:z, z : 2 * z], block[z : 2 * z, z : 2 * z] = A, Q, -A.T
        block[:z, 2 * z] = b
        E = mpmath.expm(block * mpmath.mpf(str(dt)))
        parts = E[:z, :z], E[:z, 2 * z], E[:z, z : 2 * z] * E[:z, :z].T
        return [np.array(part.tolist()) for part in parts]


def assert_as_reference(model, A, Q, dt, digits=60, rtol=1e-12):
    expected = reference(A, np.arange(1, len(A) + 1)[:, None], Q, dt, digits)
    for actual, wanted in zip(sampled(model), expected, strict=True):
        assert_allclose(actual[0], wanted.astype(float), rtol=rtol, atol=1e-300)


@given(seed=st.integers(0, 10**6), z=st.integers(1, 3), spread=st.sampled_from([0, 12]))
def test_random_models_in_any_units(seed, z, spread):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-spread, spread, size=(z, 1))
    A = rng.normal(size=(z, z)) * (rng.random((z, z)) < 0.6) * units / units.T
    G = rng.normal(size=(z, 2)) * (rng.random((z, 1)) < 0.7) * units
    dt = 10.0 ** rng.uniform(-9, 0.5)
    model = continuous(A, [1, 2], dt, G=G)
    assert_as_reference(model, A, G * [1, 2] @ G.T, dt, digits=120, rtol=1e-9)


@pytest.mark.parametrize(
    ("A", "Q", "dt"),
    [
        ([[0, 1, 0], [0, 0, 1], [0, 0, -1e-9]], np.diag([0, 0, 1]), 1e-6),
        ([[0, 1, 0], [0, 0, 1], [0, 0, -300]], np.diag([0, 0, 1]), 1),
        ([[-1e-9, 1], [0, -500]], np.diag([1e-19, 1]), 1),
        ([[0, 3e8], [0, 0]], np.diag([0, 1e-19]), 86400),
        ([[0, 1], [-1e4, 0]], np.diag([0, 1]), 1),
    ],
)
def test_every_entry_keeps_its_digits(A, Q, dt):
    assert_as_reference(continuous(A, Q, dt), A, Q, dt, digits=600, rtol=1e-11)


def test_a_pole_too_fast_for_the_block_exponential():
    A, b, Q = sampled(continuous([[-1e-6, 1], [0, -1e12]], [0, 2e12], 1))
    assert_allclose(A[0], [[np.exp(-1e-6), np.exp(-1e-6) * 1e-12], [0, 0]], rtol=1e-13)
    assert_allclose([b[0, 1, 0], Q[0, 1, 1]], [2e-12, 1], rtol=1e-13)


def test_decimals_and_shadows():
    A, Q = [[0, 1], [-0.5, -0.4]], [[0, 0], [0, 0.3]]
    model, expected = continuous(A, Q, 2.1), reference(A, [[1], [2]], Q, 2.1)
    with mpmath.workdps(60):
        for actual, wanted in zip(sampled(model, 1, Arithmetic(50)), expected, strict=True):
            assert all(
                abs(mpmath.mpf(str(a)) / w - 1) < 1e-48
                for a, w in zip(actual.flat, wanted.flat, strict=True)
            )
    for shadow, plain in zip(sampled(model, 1, Arithmetic(shadow=1)), sampled(model), strict=True):
        assert_allclose(shadow, plain, rtol=1e-11)
        assert (shadow != plain).any()


@pytest.mark.parametrize("arithmetic", [Arithmetic(), Arithmetic(shadow=1), Arithmetic(30)])
def test_what_two_models_share_is_sampled_to_the_same_bits(arithmetic):
    """Otherwise a tracker's unbounded position would leak into its error."""
    model = continuous(SINGER, [0, 0, 1], 0.3, parameters={"a": 7e4})
    other = resolve(model, ss.Kalman(A=[[0, 1, 0], [0, 0, 1], [0, 0, 0]], Q=2)).members[0].model.A
    A = other.numbers({}, arithmetic=arithmetic)
    assert_array_equal(sampled(model, 1, arithmetic)[0][0, :2, :2], A[0, :2, :2])


@pytest.mark.parametrize(
    "dt", ["n/4", {"per_step": [0.25, 0.5, 0.75]}, {"cycle": [0.25, "n/4", 0.75]}]
)
@pytest.mark.parametrize("A", [[[0, 1], [-2, -1]], [[-1, 0], [0, 0]]])
@pytest.mark.parametrize("Q", [1, "q"])
def test_an_interval_for_each_step(A, Q, dt):
    actual = sampled(continuous(A, Q, dt, parameters={"q": 1}), 3)
    for step in range(3):
        for series, wanted in zip(actual, sampled(continuous(A, 1, (step + 1) / 4)), strict=True):
            assert_allclose(
                np.broadcast_to(series, (3, *series.shape[1:]))[step], wanted[0], rtol=1e-13
            )


def test_a_large_diagonal_model_stays_diagonal():
    rates = np.linspace(1e-9, 50, 100_000)
    mode = continuous(-rates, 3, 0.1)._truth.modes["only"]
    assert_allclose(mode.A.entries[0, :, 0], np.exp(-0.1 * rates), rtol=1e-14)
    assert_allclose(mode.Q.entries[0, :, 0], -1.5 * np.expm1(-0.2 * rates) / rates, rtol=1e-14)


def formulas(model, exact):
    """Each entry that is a formula, as SymPy or as a plain tree, beside the node itself."""
    mode = model._truth.modes["only"]
    for matrix in (mode.A, mode.b, mode.Q):
        yield from ((entry.formula(exact), entry) for entry in matrix.formulas.values())


@pytest.mark.parametrize("name", CLASSICS)
def test_the_formula_for_code_is_accurate_at_any_rate(name):
    model = continuous(*CLASSICS[name], "T")
    rates = [1e-12, 1e-4, 0.6, 0.7, 1.3, 1.4, 5, 90, -0.8] + ([] if name == "Gauss-Markov" else [0])
    points = {"a": np.array(rates)[:, None], "T": np.array([1e-7, 1.5]), "q": 0.7}
    for formula, node in formulas(model, exact=False):
        assert_allclose(
            *np.broadcast_arrays(evaluate(formula, points), evaluate(node, points)),
            rtol=1e-10,
            atol=1e-15 * (name == "coordinated turn"),
        )


@pytest.mark.parametrize("name", CLASSICS)
def test_the_textbook_formula(name):
    model, point = continuous(*CLASSICS[name], "T"), {"a": 0.8, "T": 1.5, "q": 0.7}
    for formula, node in formulas(model, exact=True):
        symbols = fold(
            formula, lambda _: set(), lambda _: set(), lambda op, *parts: {op}.union(*parts)
        )
        assert not symbols & DISCRETE_OPERATORS
        assert evaluate(formula, point) == pytest.approx(evaluate(node, point), abs=1e-14)


def test_singers_acceleration_variance_reads_as_in_the_books():
    entry = continuous(SINGER, [0, 0, "q"], "T")._truth.modes["only"].Q.entries[0, 2, 2]
    a, q, T = sympy.symbols("a q T")
    assert sympy.expand(sympy.S(str(entry)) - q * (1 - sympy.exp(-2 * a * T)) / (2 * a)) == 0


@pytest.mark.parametrize(
    ("A", "exact", "words"),
    [
        ([[0, 1], ["-k", "-c"]], True, "whether it oscillates"),
        ([[0, 1, 0], [0, 0, 1], [-1, -3, -1]], True, "cubic"),
        ([["-k", 1], [0, "-c"]], False, "two independent rates"),
        ([["-k", 1, 0], [0, "-c", 1], [0, 0, -1]], True, "too many independent rates"),
    ],
)
def test_a_missing_or_fragile_formula_is_refused(A, exact, words):
    with pytest.raises(ss.SymsldsError, match=words):
        list(formulas(continuous(A, 1, "T"), exact))


@pytest.mark.parametrize("A", [[[0, 1], [-1, -1e6]], [[-1, 1], [0, -1.000001]]])
def test_poles_that_are_far_apart_or_close_keep_their_digits(A):
    points = {"T": np.geomspace(1e-9, 30, 12)}
    for formula, node in formulas(continuous(A, 1, "T"), exact=False):
        assert_allclose(evaluate(formula, points), evaluate(node, points), rtol=1e-7)


def test_plain_dynamics_need_no_formula_in_code():
    model = continuous([[0, 1, 0], [0, 0, 1], [-1, -3, -1]], [1, "q", "q"], 0.5)
    for formula, node in formulas(model, exact=False):
        assert evaluate(formula, {"q": 3}) == pytest.approx(evaluate(node, {"q": 3}), rel=1e-14)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dt": 0}, "dt: expected a number above 0"),
        ({"dt": "T", "parameters": {"T": -1}, "Q": 0}, "dt: expected a number above 0"),
        ({"dt": [1, 2]}, "dt: expected a list of 1"),
        ({"Q": [[1, "c"], ["c", 1]], "parameters": {"c": 1.01}}, "Q: .*positive semi-definite"),
        ({"A": [[900, 0], [0, 0]]}, "A: overflows"),
        ({"A": [[1e308, 1e308], [0, 0]], "dt": 1e308}, "A: .*not a finite number"),
        ({"M": [[0.1, 0], [0, 0]]}, "M: is for discrete time only"),
    ],
)
def test_bad_continuous_models(changes, words):
    with pytest.raises(ss.SymsldsError, match=words):
        continuous(**{"A": [[0, 9], [-9, 0]], "Q": 1, "dt": 1} | changes)


def test_a_discrete_filter_inherits_the_sampled_matrices():
    model = continuous([[0, 1], [0, 0]], 3, 2, G=[0, 1])
    own = resolve(model, ss.Kalman(time="discrete", Q=[1, 2])).members[0].model
    assert own.A.numbers({}).tolist() == [[[1, 2], [0, 1]]]
    assert own.b.numbers({}).tolist() == [[[6], [4]]]
    assert own.Q.numbers({}).tolist() == [[[1, 0], [0, 2]]]
    euler = resolve(model, ss.Kalman(time="discrete", A=1)).members[0].model
    assert_allclose(euler.Q.numbers({})[0], [[8, 6], [6, 6]])
