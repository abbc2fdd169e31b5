"""A generated result is right to 1e-6 or it is NaN, and ordinary models get numbers."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss
from tests import many_digits
from tests.codegen.targets import load, unroll_up_to
from tests.hard_models import diagonal, exact, hard_cases, in_units
from tests.reference import Case, Model
from tests.strategies import fewer

STEPS = 30
LAYOUTS = pytest.mark.parametrize("unroll", [3000, 1], ids=["unrolled", "matrices"])
SCALAR_KINDS = ("decay", "walk", "bias", "unstable")


def keeps_the_promise(case, target, gain=None, steps=STEPS):
    """Returns the MSE and the variances. `gain` stands in for a "steady" one."""
    expected = many_digits.errors(case if gain is None else replace(case, gain=gain), steps)
    module = load(ss.generate(case.system(), case.filter(), target), len(case.T))
    mse, bias, variance = module.moments(steps)
    expected.check(bias, variance, allow_nan=True)
    for series in (mse, module.mse(steps)):
        allowed = 1e-6 * (expected.mse + 1e-18 * expected.scale.sum()) + 1e-290
        assert not (np.abs(series - expected.mse) > allowed).any(), (series, expected.mse)
    return mse, variance


@LAYOUTS
@pytest.mark.parametrize(
    ("target", "divisor"), [("numpy", 4), ("numba", 25), ("c", 12), ("matlab", 25)]
)
@pytest.mark.slow
def test_hard_models_are_right_or_nan(target, divisor, unroll, monkeypatch):
    unroll_up_to(unroll, target, monkeypatch)
    answered = []

    @fewer(divisor)
    @given(hard_cases())
    def run(case):
        mse, _ = keeps_the_promise(case, target)
        assert np.isfinite(mse[0])
        answered.append(np.isfinite(mse).all())

    run()
    assert np.mean(answered) >= 0.6


@fewer(3)
@given(hard_cases(kinds=SCALAR_KINDS, most_parts=1, vaguest=30))
def test_one_state_has_numbers_under_any_prior(case):
    """Through `sweep`'s and Numba's rearranged step, too."""
    mse, _ = keeps_the_promise(case, "numpy", steps=12)
    assume(all((model.A == case.bank[0].A).all() and model.H.any() for model in case.modes))
    assume(all((model.H == case.bank[0].H).all() for model in case.bank))
    assert np.isfinite(mse).all()
    spec = {"f": replace(case, own_x0=np.array([["start"]], object)).filter()}
    grid = ss.sweep(case.system(), {"start": [float(case.own_x0.item())]}, spec, 12, compiled=False)
    assert grid.mse["f"] == pytest.approx(mse[1:].mean(), rel=2e-6, abs=0)


@fewer(6)
@given(hard_cases(modes=1, vaguest=4, units=0), st.data())
def test_units_change_no_number_and_no_nan(case, data):
    """Powers of two change no rounding, so nothing at all may change."""
    m, z = case.modes[0].H.shape
    power = st.integers(-40, 40).map(lambda n: Fraction(2) ** n)
    states, sensors = (np.array(data.draw(st.lists(power, min_size=n, max_size=n))) for n in (z, m))
    before, after = (
        ss.generate(one.system(), one.filter()).load().moments(STEPS).variance
        for one in (case, in_units(case, states, sensors))
    )
    assert_allclose(after / states.astype(float) ** 2, before, rtol=2e-6, atol=1e-24)


@pytest.mark.slow
def test_a_steady_gain_is_the_limit():
    answered = []

    @fewer(6)
    @given(hard_cases(modes=1, kinds=("decay", "seasonal", "velocity", "walk"), vaguest=8))
    def run(case):
        gain = many_digits.steady_gain(case, steps=600)
        assume(gain is not None)
        mse, _ = keeps_the_promise(replace(case, gain="steady"), "c", gain, steps=10)
        answered.append(np.isfinite(mse).all())

    run()
    assert np.mean(answered) >= 0.8


def tracker(states, prior, q):
    """Position and its derivatives, with the position measured by two sensors."""
    A = exact([[1, 0.3, 0.045], [0, 1, 0.3], [0, 0, 1]])[:states, :states]
    H, zeros = exact([[1, 0, 0], [1, 0, 0]])[:, :states], exact([[0]] * states)
    Q, P0 = diagonal([0] * (states - 1) + [Fraction(q)]), diagonal([Fraction(prior)] * states)
    model, one = Model(A, zeros, Q, H, exact([[0], [0]]), diagonal([1, 4])), exact([[1]])
    I = exact(np.eye(states, dtype=int))
    return Case([model], zeros, P0, one, one[0], [replace(model, R=3 * model.R)], one, I, zeros, P0)


@LAYOUTS
@pytest.mark.parametrize(
    ("states", "prior", "q", "first_number"),
    [(2, 10**20, 0, 0), (3, 10**8, 0, 0), (3, 10**12, 1, STEPS), (3, 10**16, 0, None)],
)
def test_the_stated_range_of_priors(states, prior, q, first_number, unroll, monkeypatch):
    unroll_up_to(unroll, "c", monkeypatch)
    _, variance = keeps_the_promise(tracker(states, prior, q), "c")
    assert (
        np.isnan(variance[-1]).all()
        if first_number is None
        else np.isfinite(variance[first_number:]).all()
    )


@pytest.mark.parametrize("prior", [10**12, 10**16, 10**24])
def test_numpy_redoes_in_decimals_what_doubles_lose(prior):
    assert np.isfinite(keeps_the_promise(tracker(3, prior, 0), "numpy")[1]).all()


@pytest.mark.parametrize("prior", [10**8, 3 * 10**9, 10**10, 6 * 10**10])
def test_a_large_gain_makes_terms_that_dwarf_the_covariance(prior):
    """The sensor barely tells the states apart, so G P G' cancels by far more than P shows."""
    case = tracker(3, prior, 0)
    A, H = exact([[1, 0.07, -0.9], [0, 1, 0.05], [0, 0, 1]]), exact([[0.11, -0.93, 0.64]] * 2)
    true = replace(case.modes[0], A=A, H=H)
    for target in ("numpy", "c"):
        keeps_the_promise(replace(case, modes=[true], bank=[replace(true, R=3 * true.R)]), target)


@pytest.mark.parametrize("target", ["numpy", "c", "matlab"])
def test_a_gain_that_repeats_in_pairs_has_not_settled(target):
    model = ss.SLDS(A=[[0, 0.95], [1, 0]], Q=[1e-4, 0], H=[1, 0], R=1, x0=[0, 0], P0=1)
    module = load(ss.generate(model, ss.Kalman(gain="steady"), target))
    assert module.final_mse(300) == pytest.approx(0.0020304308896255422, rel=1e-9)


def test_a_gain_that_decays_for_ever_is_nan():
    model = ss.SLDS(A=1, Q="q", H=1, R=1, x0=0, P0=1, parameters={"q": 1})
    module = load(ss.generate(model, ss.Kalman(gain="steady"), "c"))
    assert np.isfinite(module.final_mse(3)) > np.isfinite(module.final_mse(3, q=0))


@pytest.mark.parametrize("size", [1, 2])
def test_an_unstable_filter_that_is_never_excited(size):
    """Its estimate stays 0, so the error is the state. Only round-off would feel its pole."""
    model = ss.SLDS(A=0.5, Q=0.3, H=np.ones((1, size)), R=1, x0=np.zeros(size), P0=0.4)
    mse = ss.generate(model, ss.Kalman(A=1.5, Q=0, P0=0)).load().mse(100)
    assert np.isfinite(mse[:15]).all()
    assert_allclose(mse[np.isfinite(mse)], 0.4 * size, rtol=1e-6)


def test_a_formula_that_cancels_in_the_model():
    model = ss.SLDS(A=0, Q="(exp(a) - 1 - a)/a^2", H=0, R=1, x0=0, P0=1, parameters={"a": 1})
    mse = ss.generate(model, ss.Kalman()).load().final_mse(1, a=np.array([1e-3, 1e-7]))
    assert mse[0] == pytest.approx(0.5 + 1e-3 / 6, rel=1e-6)
    assert np.isnan(mse[1])


def test_a_closed_form_that_cancels():
    model = ss.SLDS(A="a", Q="q", H=1, R=1, x0=1, P0="P0", parameters={"a": 1.2, "q": 0, "P0": 0})
    spec = ss.Kalman(A="f", gain="k")
    module, a = ss.generate(model, spec, at="n").load(), 0.45 + np.geomspace(1e-15, 0.1, 60)
    values = {"a": a, "f": 0.9, "k": 0.5, "q": 1, "P0": 1}
    mse = module.mse_at(n=20, **values)
    expected = ss.generate(model, spec).load().final_mse(20, **values)
    assert_allclose(mse[np.isfinite(mse)], expected[np.isfinite(mse)], rtol=1e-6)
    assert np.isfinite(mse[a > 0.46]).all()
    # The filter is right from the start and there is no noise, however large the state grows.
    assert not abs(ss.generate(model, ss.Kalman(), at="n").load().mse_at(n=200)) > 0


@LAYOUTS
def test_sensors_with_no_noise(unroll, monkeypatch):
    unroll_up_to(unroll, "numpy", monkeypatch)
    model = ss.SLDS(A=[[1, 1], [0, 1]], Q=1, H=[[0.3, 0], [0.7, 0]], R=0, x0=[0, 0], P0=1)
    variance = ss.generate(model, ss.Kalman()).load().moments(40).variance
    assert_allclose(variance[-1], [0, (1 + 5**0.5) / 2], atol=1e-24)
