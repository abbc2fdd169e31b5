"""Limits for clocks, inertial navigation, sensor biases and lost packets."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from numpy.testing import assert_allclose

import symslds as ss
from tests import many_digits
from tests.hard_models import hard_cases

STICKY = [[0.9, 0.1], [0.3, 0.7]]


def limit(model, spec=None, **options):
    return ss.steady_state(model, {"f": spec or ss.Kalman(0)}, **options)["f"]


def extrapolated(model, spec, steps=1000):
    """The limit of an error that approaches it like a series in 1/n, by Richardson's rule."""
    series = ss.error_moments(model, spec, 4 * steps)
    squares = series.bias**2 + series.variance
    return (8 * squares[4 * steps] - 6 * squares[2 * steps] + squares[steps]) / 3


@settings(max_examples=settings().max_examples // 3)
@given(hard_cases(most_parts=1))
@pytest.mark.slow
def test_each_limit_equals_the_many_digit_recursion(case):
    found, long = limit(case.system(), case.filter()), many_digits.errors(case, 240)
    square = long.bias**2 + long.variance
    if np.allclose(square[[120, 239]], square[240], rtol=1e-12, atol=0):
        assert found.bounded
        assert_allclose(found.bias**2 + found.variance, square[240], 1e-6, 1e-20 * long.scale.min())
    elif long.mse[240] > 1e30 * long.mse[120] > 0:
        assert found.bounded is False


def test_a_clock_in_seconds_beside_a_range_in_metres():
    H = [[0.5, 299792458], [0.52, 299792458]]
    found = limit(ss.SLDS(A=1, Q=[1, 1e-19], H=H, R=25, x0=[0, 0], P0=[1e4, 1e-6]))
    assert_allclose(found.variance, [70.68424892042187, 1.8700511232277914e-16], rtol=1e-6)
    assert 0 < found.roundoff < 1e-7


def test_a_clock_that_is_read_once_a_day():
    T, (q1, q2, q3) = 86400, (1e-22, 2e-31, 1e-48)
    Q = [
        [q1 * T + q2 * T**3 / 3 + q3 * T**5 / 20, q2 * T**2 / 2 + q3 * T**4 / 8, q3 * T**3 / 6],
        [q2 * T**2 / 2 + q3 * T**4 / 8, q2 * T + q3 * T**3 / 3, q3 * T**2 / 2],
        [q3 * T**3 / 6, q3 * T**2 / 2, q3 * T],
    ]
    A = [[1, T, T * T / 2], [0, 1, T], [0, 0, 1]]
    model = ss.SLDS(A=A, Q=Q, H=[1, 0, 0], R=1e-16, x0=[0, 0, 0], P0=[1e-12, 1e-22, 1e-34])
    expected = [7.838786640283409e-17, 1.701357171296008e-26, 4.472986480130004e-40]
    for gain in ("recursive", "steady"):
        assert_allclose(limit(model, ss.Kalman(gain=gain)).variance, expected, rtol=1e-6)
    fixed = ss.error_moments(model, ss.Kalman(gain="steady"), 200)
    assert (fixed.mse[200], fixed.diverging) == (
        pytest.approx(9.430950921220392e-16, 1e-6, 0),
        False,
    )


def inertial(bias_noise):
    """One axis of position, velocity and tilt, with a gyro's and an accelerometer's bias."""
    F = np.zeros((5, 5))
    F[0, 1], F[1, 2], F[1, 4], F[2, 3] = 1, -9.81, 1, 1
    Q = [0, 1e-6, 1e-10, bias_noise * 1e-16, 0]
    return {"A": scipy.linalg.expm(F), "Q": Q, "H": np.eye(5)[0], "R": 4, "x0": np.zeros(5)}


@pytest.mark.parametrize("bias_noise", [0, 1])
def test_a_tilt_that_cannot_be_told_from_an_accelerometer_bias(bias_noise):
    model = ss.SLDS(**inertial(bias_noise), P0=[1e4, 1, 1e-4, 1e-10, 1e-4])
    found = limit(model, ss.Kalman(R=1))
    late = ss.error_moments(model, ss.Kalman(R=1), 4000).variance[-1]
    assert found.bounded
    assert_allclose(found.variance[[0, 1, 2, 4]], late[[0, 1, 2, 4]], rtol=0.01)
    assert (found.variance[3] == 0) == (bias_noise == 0)


@pytest.mark.parametrize(
    ("given", "spec"),
    [
        # A walk and a sensor bias that only their prior tells apart.
        ({"Q": [4.23, 0], "H": [1, 1], "R": 6.69, "P0": [1, 2.88]}, ss.Kalman(R=1.63)),
        # Two biased sensors: the difference of the biases is learnt like 1/n, and the sum never.
        (
            {"Q": [1, 0, 0], "H": [[1, 1, 0], [1, 0, 1]], "R": [1, 4], "P0": [9, 2, 3]},
            ss.Kalman(R=2),
        ),
        # A running mean takes an unknown offset for part of the constant.
        ({"Q": 0, "H": 1, "R": 1, "d": 2, "P0": [1]}, ss.Kalman(d=0)),
        *(
            (
                {
                    "modes": {"calm": {"Q": [1, 0]}, "rough": {"Q": [5, 0], "d": [0.5, 0]}},
                    "transition": STICKY,
                    "prior": [1, 0],
                    "H": H,
                    "R": [1, 2],
                    "P0": [4, 2],
                },
                spec,
            )
            for H, specs in (
                (
                    [[1, 1], [2, 2]],
                    (ss.Kalman(0), ss.Average(), ss.Switching(0.8), ss.BestLinear()),
                ),
                ([[1, 1], [1, 0]], (ss.Kalman(0), ss.Switching(0.8), ss.BestLinear())),
            )
            for spec in specs
        ),
    ],
)
@pytest.mark.slow
def test_constant_biases(given, spec):
    model = ss.SLDS(A=1, x0=np.zeros(len(given["P0"])), **given)
    found = limit(model, spec, budget=len(model.modes) == 1)
    assert (found.bounded, found.method) == (True, "exact")
    assert_allclose(found.bias**2 + found.variance, extrapolated(model, spec, 400), 1e-5, 1e-5)
    assert len(model.modes) > 1 or sum(found.budget.values()) == pytest.approx(found.mse)


def test_a_gain_that_vanishes_lets_real_noise_pile_up():
    model = ss.SLDS(A=1, Q=[1e-12, 2e-12], H=1, R=1, x0=0, P0=1, transition=STICKY)
    bank = [ss.Kalman(0, Q=0), ss.Kalman(1, Q=0, R=2)]
    assert [limit(model, spec).bounded for spec in (bank[0], ss.Switching(0.9, bank=bank))] == [
        False
    ] * 2


def test_a_seasonal_gain_pauses_on_its_way_down():
    model = ss.SLDS(A=[[0, 0.95], [1, 0]], Q=[1e-4, 0], H=[1, 0], R=1, x0=[0, 0], P0=1)
    result = ss.error_moments(model, ss.Kalman(gain="steady"), 300)
    assert result.mse[300] == pytest.approx(0.0020304308896255422, rel=1e-6)


def test_a_gain_that_never_settles_is_refused():
    # The unseen, unstable second state is correlated with the first, so its gain keeps growing.
    model = ss.SLDS(A=[0.9, 3], Q=[[1, 0.5], [0.5, 1]], H=[1, 0], R=100, x0=[0, 0], P0=1)
    with pytest.raises(ss.SymsldsError, match="gain does not settle"):
        ss.error_moments(model, ss.Kalman(gain="steady"), 3)


def test_a_diagonal_model_of_many_different_coordinates():
    a = np.linspace(-1.2, 1.2, 2501)
    found = limit(ss.SLDS(A=a, Q=1, H=1, R=1, x0=0 * a, P0=1))
    ahead = (a**2 + np.sqrt(a**4 + 4)) / 2
    assert_allclose(found.variance, ahead / (ahead + 1), rtol=1e-9)


def test_a_periodic_chain_of_many_rotating_states():
    random = np.random.default_rng(0)
    A = [0.99 * scipy.linalg.orth(random.normal(size=(18, 18))) for _ in range(3)]
    cyclic = np.roll(np.eye(3), 1, axis=1)
    model = ss.SLDS(A=A, Q=1, H=np.eye(18)[:3], R=1, x0=np.zeros(18), P0=1, transition=cyclic)
    result = ss.steady_state(model, {"f": ss.Kalman(0)})
    assert result.state_radius == pytest.approx(0.99**2)
    assert result["f"].mse == pytest.approx(ss.error_moments(model, ss.Kalman(0), 1200).mse[-1])


def outages(stay):
    chain = {"transition": [[0.3, 0.7], [1 - stay, stay]], "prior": [0.5, 0.5]}
    return ss.SLDS(A=-1.25, Q=1, H=[1, 0], R=2.5, x0=0, P0=1, **chain)


@pytest.mark.slow
def test_known_mode_is_bounded_just_if_outages_end_soon_enough():
    # The expected values carry the whole distribution of P, in bins of 0.05%.
    found = limit(outages(0.4), ss.KnownMode())
    assert found.lower <= 4.741805 <= found.upper
    assert (found.bounded, found.mse) == (True, pytest.approx(4.741805, rel=0.01))
    assert [limit(outages(stay), ss.KnownMode()).bounded for stay in (0.63, 0.64)] == [True, False]


def test_sampling_finds_the_outages_that_carry_the_mean():
    result = ss.compare(outages(0.7), [ss.KnownMode(), ss.IMM()], 100, runs=200)
    told = result["known-mode"]
    assert told.mse[100] == pytest.approx(109922.4, abs=0.05 + 4 * told.stderr[100])
    assert told.stderr[100] < 1e-4 * told.mse[100]
    assert told.diverging
    assert result["imm"].diverging
    assert limit(outages(0.7), ss.IMM()).bounded is False


def test_the_standard_error_of_sampled_paths_is_true():
    A = [[1.3, 1], [0, 0.9]]
    modes = {"seen": {"H": [1, 0]}, "rate": {"H": [0, 1]}, "lost": {"H": [0, 0], "Q": 5}}
    chain = [[0.8, 0.1, 0.1], [0.5, 0.4, 0.1], [0.3, 0.2, 0.5]]
    model = ss.SLDS(modes=modes, A=A, Q=1, R=1, x0=[0, 0], P0=1, transition=chain)
    exact = ss.error_moments(model, ss.KnownMode(), 9).mse[9]
    estimates = (
        ss.error_moments(model, ss.KnownMode(), 9, method="sampled", samples=512, seed=seed)
        for seed in range(40)
    )
    scores = np.array([(each.mse[9] - exact) / each.stderr[9] for each in estimates])
    assert abs(scores.mean()) < 0.6
    assert 0.6 < scores.std() < 1.5


def test_sampling_finds_a_mode_too_rare_to_draw():
    chain = [[1 - 1e-7, 1e-7], [1, 0]]
    model = ss.SLDS(A=0.5, Q=[1, 1e9], H=[1, 0], R=1, x0=0, P0=1, transition=chain)
    exact, estimate = (
        ss.error_moments(model, ss.KnownMode(), 12, method=m) for m in ("enumerated", "sampled")
    )
    assert exact.mse[12] > 100
    assert_allclose(estimate.mse, exact.mse, rtol=1e-3)


@pytest.mark.parametrize("name", ["sticky", "economy", "sensor-fault"])
def test_the_best_linear_filter_has_a_limit(name):
    model = ss.load(name).model
    assert limit(model, ss.BestLinear()).mse == pytest.approx(
        ss.error_moments(model, ss.BestLinear(), 500).mse[-1]
    )


@pytest.mark.parametrize("spec", [ss.Kalman(0), ss.Average(), ss.Switching(0.8), ss.BestLinear()])
def test_a_cycle_has_a_limit_at_each_phase(spec):
    modes = {"a": {"A": [[0.9, 0.2], [0, 0.8]]}, "b": {"A": {"cycle": [0.5, -0.2]}, "b": 1}}
    model = ss.SLDS(
        modes=modes, Q=1, H=1, R=[1, 4], every=[3, 1], x0=[0, 0], P0=1, transition=STICKY
    )
    found, late = limit(model, spec), ss.error_moments(model, spec, 300)
    assert_allclose(found.cycle_mse, late.mse[-6:], rtol=1e-6)
    assert found.mse == pytest.approx(late.mse[-6:].mean())
    assert found.mse == pytest.approx((found.bias**2 + found.variance).sum())


def test_every_limit_follows_the_printed_derivation(monkeypatch):
    model = ss.SLDS(A=[0.9, 0.5], Q=1, H=1, R=1, x0=0, P0=1, transition=STICKY)

    def results():
        filters = [ss.Kalman(0), ss.Switching(0.9, gain="steady"), ss.KnownMode(), ss.BestLinear()]
        limits = [found.claimed_mse for found in ss.steady_state(model, filters).filters.values()]
        return np.array([*limits, ss.compare(model, ss.Kalman(0), 5).floor.lower[5]])

    before = results()
    for kernels in ("dense", "diagonal"):
        monkeypatch.setattr(
            f"symslds.numeric.kernels.{kernels}.predicted_covariance",
            lambda P, Ad, Qd: Ad * P * Ad + 2 * Qd if P.shape[-1] == 1 else Ad @ P @ Ad.mT + 2 * Qd,
        )
    assert (results() > 1.1 * before).all()
