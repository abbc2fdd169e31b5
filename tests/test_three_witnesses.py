"""The symbolic recursion, the generated kernels, a sum over paths and Monte Carlo must agree."""

from dataclasses import replace
from fractions import Fraction
from statistics import NormalDist

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss
from symslds.algebra.evaluate import Evaluator
from symslds.claims.exact import Field
from symslds.derivation import equations as d
from symslds.model import chain
from symslds.numeric.kernels import dense
from symslds.numeric.recursion import windows
from tests import reference
from tests.strategies import cases, few_steps, fewer, make_case, wired_cases


def symbolic(case, steps):
    """The derived recursion in exact rationals, mixed over the modes in raw moments."""
    field, found = Field(), d.recursion()
    sizes = {d.k: case.T.shape[0], d.z: case.T.shape[1]}

    def run(equations, values):
        exact = {symbol: field.of(value) for symbol, value in values.items()}
        evaluate = Evaluator(field, exact, sizes)
        return {
            symbol: (exact.get(symbol) or evaluate.define(symbol, evaluate(value))).entries
            for symbol, value in equations.items()
        }

    def moments(equations, values):
        evaluate = Evaluator(field, {s: field.of(v) for s, v in values.items()}, sizes)
        return [evaluate(equations[moment]).entries for moment in d.MOMENTS.values()]

    def mixed(weighted):
        mass = sum(w for w, _ in weighted)
        mx, me = (sum(w * m[i] for w, m in weighted) / mass for i in (0, 1))
        raw = [
            sum(w * (m[i] + m[u] @ m[v].T) for w, m in weighted) / mass
            for i, u, v in ((2, 0, 0), (3, 1, 0), (4, 1, 1))
        ]
        return mass, [mx, me, raw[0] - mx @ mx.T, raw[1] - me @ mx.T, raw[2] - me @ me.T]

    start = moments(found.start, {d.x0: case.x0, d.P0: case.P0, d.x0d: case.own_x0, d.T: case.T})
    state = {i: (p, start) for i, p in enumerate(case.prior) if p}
    fixed = {} if isinstance(case.gain, str) else {d.K: case.gain}
    owns = [dict(zip(d.FILTER_MODEL, vars(own).values(), strict=True)) for own in case.bank]
    own_steps = [{d.P_next: case.own_P0}] * len(owns)
    for _ in range(steps):
        own_steps = [
            run(d.RICCATI, own | fixed | {d.P: last[d.P_next]})
            for own, last in zip(owns, own_steps, strict=True)
        ]
        after = []
        for i, (chance, before) in state.items():
            for j, own in enumerate(owns):
                values = dict(zip(d.TRUE_MODEL, vars(case.modes[i]).values(), strict=True))
                values |= own | {d.K: own_steps[j][d.K], d.T: case.T}
                values |= run(found.coefficients, values) | dict(
                    zip(d.MOMENTS.values(), before, strict=True)
                )
                after.append((i, chance * case.detection[i, j], moments(found.step, values)))
        arrivals = ([(w * case.Z[i, k], m) for i, w, m in after] for k in range(len(case.modes)))
        state = {k: mixed(cases) for k, cases in enumerate(arrivals) if any(w for w, _ in cases)}
    _, (_, bias, _, _, cov) = mixed([(w, m) for _, w, m in after])
    return bias[:, 0], cov


def check_kernels(case):
    steps = few_steps(case)
    bias, cov = reference.brute_force(case.floats(), steps)
    result = ss.error_moments(case.system(), case.filter(), steps)
    assert result.method == "exact"
    assert_allclose(result.bias[-1], bias, rtol=1e-9, atol=1e-11)
    assert_allclose(result.cov[-1], cov, rtol=1e-9, atol=1e-10)


def check_simulation(case, spec=None):
    spec = spec or case.filter()
    predicted = ss.error_moments(case.system(), spec, 4)
    measured = ss.simulate(case.system(), spec, 4, runs=20_000)
    # One false alarm in a million comparisons, were the mean normal.
    allowed = NormalDist().inv_cdf(1 - 0.5e-6)
    assert (np.abs(measured.mse - predicted.mse) <= allowed * measured.stderr + 1e-10).all()
    noise = np.sqrt(np.abs(predicted.variance) / 20_000)
    assert (np.abs(measured.bias - predicted.bias) <= allowed * noise + 1e-10).all()


@given(cases())
def test_the_derivation_equals_the_sum_over_paths_exactly(case):
    steps = few_steps(case, paths=30)
    for found, expected in zip(
        symbolic(case, steps), reference.brute_force(case, steps), strict=True
    ):
        assert [Fraction(str(v)) for v in found.flat] == [Fraction(str(v)) for v in expected.flat]


@given(cases())
def test_the_kernels_equal_the_derivation(case):
    bias, cov = symbolic(case, 3)
    result = ss.error_moments(case.system(), case.filter(), 3)
    assert_allclose(result.bias[-1], bias.astype(float), rtol=1e-10, atol=1e-12)
    assert_allclose(result.cov[-1], cov.astype(float), rtol=1e-10, atol=1e-12)


@given(cases())
def test_the_kernels_equal_the_sum_over_paths(case):
    check_kernels(case)


@given(cases(gains=("recursive", "fixed", "path"), modes=3))
def test_monte_carlo_agrees(case):
    check_simulation(case)


@given(
    cases(own_bank=False, modes=3),
    st.sampled_from([ss.Average(), ss.KnownMode(), ss.BestLinear(), ss.Kalman(0, gain="steady")]),
)
def test_monte_carlo_agrees_for_the_other_kinds(case, spec):
    check_simulation(case, spec)


@fewer(2)
@given(wired_cases())
def test_inputs_sensors_delays_and_outputs_equal_a_regression_on_all_the_readings(wired):
    squares, claimed = reference.regression(wired, 4)
    result = ss.error_moments(wired.system(), wired.filter(), 4)
    assert_allclose(result.bias[-1] ** 2 + result.variance[-1], squares, rtol=1e-8, atol=1e-11)
    assert_allclose(result.claimed_variance[-1], claimed, rtol=1e-8, atol=1e-11)


@fewer(4)
@given(wired_cases())
def test_monte_carlo_agrees_on_inputs_sensors_delays_and_outputs(wired):
    check_simulation(wired)


@fewer(4)
@given(wired_cases(), st.sampled_from([ss.Average(), ss.KnownMode(), ss.BestLinear()]))
def test_monte_carlo_agrees_on_delays_and_outputs_for_the_other_kinds(wired, spec):
    check_simulation(wired, replace(spec, weights={"x0": 1, "sum": 2}))


@given(cases(modes=1, own_bank=False))
def test_a_matched_filter_is_unbiased_and_its_claim_is_true(case):
    result = ss.error_moments(case.system(), ss.Kalman(gain=case.gain), 12)
    assert not result.bias.any()
    assert_allclose(result.cov, result.claimed_cov, rtol=1e-9, atol=1e-12)
    assert not result.understates


@given(cases(gains=("recursive", "fixed", "path"), modes=3), st.randoms())
def test_relabelling_the_modes_changes_nothing(case, random):
    order = random.sample(range(len(case.modes)), len(case.modes))
    other = replace(
        case,
        modes=[case.modes[i] for i in order],
        Z=case.Z[np.ix_(order, order)],
        prior=case.prior[order],
        bank=case.bank[::-1],
        detection=case.detection[order, ::-1],
    )
    first, second = (ss.error_moments(c.system(), c.filter(), 4) for c in (case, other))
    assert_allclose(first.cov, second.cov, rtol=1e-9, atol=1e-12)
    assert_allclose(first.bias, second.bias, rtol=1e-9, atol=1e-12)


@given(cases(diagonal=True, gains=("recursive", "fixed", "path", "steady"), modes=3))
def test_a_diagonal_model_gives_the_same_by_coordinate(case):
    thin, full = (
        ss.error_moments(case.system(), case.filter(), 4, covariance=c) for c in (False, True)
    )
    assert thin.cov is None
    for name in ("mse", "bias", "variance", "claimed_variance"):
        assert_allclose(getattr(thin, name), getattr(full, name), rtol=1e-8, atol=1e-11)


def equation_13_as_printed(monkeypatch, case):
    right = dense.propagate_error

    def printed(mx, me, Cxx, Cex, Cee, J, G, c, Nee):
        B = G @ np.linalg.inv([own.A for own in case.bank])[:, None]  # since G = B Ad
        wrong = Nee + J @ Cxx @ J.mT + G @ Cee @ G.mT + J @ Cex.mT @ B.mT + B @ Cex.mT @ J.mT
        return *right(mx, me, Cxx, Cex, Cee, J, G, c, Nee)[:2], wrong

    monkeypatch.setattr(dense, "propagate_error", printed)


def transposed_transition(monkeypatch, _):
    distributions, came_from = chain.mode_distributions, chain.came_from

    def turned(Z):
        return Z.mT / Z.mT.sum(axis=-1, keepdims=True)

    monkeypatch.setattr(
        chain, "mode_distributions", lambda Z, prior, steps: distributions(turned(Z), prior, steps)
    )
    monkeypatch.setattr(windows, "came_from", lambda law, Z: came_from(law, turned(Z)))


@pytest.mark.parametrize("check", [check_kernels, check_simulation])
@pytest.mark.parametrize("fault", [equation_13_as_printed, transposed_transition])
def test_the_checks_have_teeth(monkeypatch, fault, check):
    case = make_case(5, r=2, z=2, m=1)
    case = replace(
        case,
        Z=np.array([[0.9, 0.1], [0.6, 0.4]]),
        modes=[replace(m, H=case.modes[0].H) for m in case.modes],
    )
    case = replace(case, bank=case.modes).floats()
    check(case)
    fault(monkeypatch, case)
    with pytest.raises(AssertionError):
        check(case)
