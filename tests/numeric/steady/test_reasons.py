"""A limit needs a reason: values after 1, 2, 4, ... steps, or moves that slow down, are none."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss
from symslds.api.long_run import reader_with_gains
from symslds.filters.base import resolve
from symslds.numeric.floor import floor_bounds
from tests.strategies import fewer

WALK = {"A": 1, "Q": 1, "H": 1, "R": 1, "x0": 0, "P0": 1}
WEAR = {"x0": 0, "P0": 1, "H": 1, "prior": [1, 0], "modes": {"new": {"R": 1}, "worn": {"R": 4}}}


def limit(model, spec):
    return ss.steady_state(model, {"f": spec})["f"]


def observer(lines, gain, **start):
    return ss.Equations(
        {"xh": "x0", **start}, f"{lines}; xh = A*xh + ({gain})*(y - H*A*xh)", "xh", mode=0
    )


def with_seasons(period, phase, growth=1):
    """A decaying state, whose readings have a spike once a period. The filter knows of none."""
    A = np.zeros((period + 1, period + 1))
    A[0, 0], A[1:, 1:] = 0.9, np.roll(np.eye(period), 1, axis=1)
    A[-1, 1] = growth
    first, spike = np.eye(period + 1)[0], np.eye(period + 1)[1 + phase]
    model = ss.SLDS(A=A, Q=first, H=first + np.eye(period + 1)[1], R=1, x0=5 * spike, P0=first)
    return model, ss.Kalman(tracks=first, A=0.9, Q=1, H=1, R=1, gain=1)


def test_sensors_that_are_read_in_turn():
    model = ss.SLDS(**WALK | {"x0": [0, 0]}, weights=[1, 2])
    step = "W = I - W; xh = xh + W*(y - xh)/2"
    spec = ss.Equations({"xh": "x0", "W": "first"}, step, "xh", matrices={"first": "[1 0; 0 0]"})
    found = limit(model, spec)
    assert_allclose(found.cycle_mse, [4, 5])
    assert (found.bounded, found.mse) == (True, pytest.approx(4.5))
    assert not ss.error_moments(model, spec, 51).diverging


@pytest.mark.parametrize("steps", [10, 11])
def test_a_gain_that_is_unstable_at_every_other_step(steps):
    spec = observer("s = I - s", "I/2 + 4*s", s="P0")
    assert limit(ss.SLDS(**WALK), spec).bounded is False
    assert ss.error_moments(ss.SLDS(**WALK), spec, steps).diverging


def test_a_spike_that_no_power_of_two_meets():
    found = limit(*with_seasons(12, phase=1))
    assert found.bounded
    assert np.isnan(found.mse)
    assert "oscillates" in found.note


def test_a_slow_swing_whose_period_is_a_power_of_two():
    c, s = "cos(2*pi/2^20)", "sin(2*pi/2^20)"
    model = ss.SLDS(A=[[c, s], [f"-{s}", c]], Q=0, H=[1, 0], R=1, x0=[3, 0], P0=0)
    assert np.isnan(limit(model, ss.Kalman(tracks=[0, 0], A=0, Q=1, H=1, R=1, gain=1)).mse)


def test_a_spike_that_grows_unseen_between_the_powers_of_two():
    A = np.kron(np.roll(np.eye(3), 1, axis=1), [[1, 1], [0, 1]])
    x0, H = np.eye(6)[1], np.eye(6)[0]
    model = ss.SLDS(A=A, Q=0, H=H, R=1, x0=x0, P0=0)
    spec = ss.Kalman(tracks=0 * H, A=0, Q=1, H=1, R=1, gain=1)
    assert ss.error_moments(model, spec, 60).mse[60] > 3000
    assert limit(model, spec).bounded is False


@pytest.mark.parametrize(
    ("lines", "gain", "start", "final_gain"),
    [
        # For its first 700 steps the gain is 0.1 to every digit.
        ("w = 1.1*w", "0.1 + 0.5*w/(1 + w)", {"w": "1e-45"}, 0.6),
        ("w = w/2", "0.5 + w", {"w": "1"}, 0.5),
        ("t = t + 1", "0.5", {"t": "1"}, 0.5),
        ("t = t + 1", "0.5 + 1e-30*t", {"t": "1"}, None),
        ("w = w + 1e-15", "w/2", {"w": "1"}, None),
    ],
)
def test_lines_that_change_late(lines, gain, start, final_gain, monkeypatch):
    monkeypatch.setattr("symslds.numeric.steady.error.LinesInLongRun.SHARE_OF_TIME", 0.01)
    found = limit(ss.SLDS(**WALK), observer(lines, gain, **start))
    if final_gain is None:
        assert found.bounded is None
    else:
        assert found.mse == pytest.approx(limit(ss.SLDS(**WALK), ss.Kalman(gain=final_gain)).mse)


def test_a_bank_whose_gains_turn_with_the_seasons_is_not_held_at_one_of_them():
    """The sensor learns each season exactly in the end, so no positive limit is right."""
    A, first = np.roll(np.eye(4), 1, axis=0), np.eye(4)[0]
    given = {"Q": 0, "H": first, "R": 1, "x0": [0] * 4, "P0": np.eye(4)[1], "transition": 0.9}
    found = limit(ss.SLDS(modes={"a": {}, "b": {}}, A=A, **given), ss.Switching(0.9))
    assert not found.mse > 1e-6


def test_the_floor_under_slow_wear():
    found = limit(ss.SLDS(A=1, Q=0.001, transition=[0.99999] * 2, **WEAR), ss.KnownMode())
    assert 0.0465 < found.lower <= 0.04694
    assert 0.04693 <= found.upper < 0.0473


@pytest.mark.parametrize("stay", [0.999, 1 - 1e-7, 1 - 1e-12])
def test_the_best_linear_filter_under_a_sticky_chain(stay):
    found = limit(ss.SLDS(A=0.9, Q=1, transition=[stay] * 2, **WEAR), ss.BestLinear())
    assert found.mse == pytest.approx(1.068247884731887)


def test_the_best_linear_filter_sees_a_slow_walk_under_a_vague_prior():
    given = {"A": 1, "H": [1, 2], "R": 1, "x0": 0, "P0": 1e12, "transition": [0.9, 0.8]}
    assert limit(ss.SLDS(Q=1e-4, **given), ss.BestLinear()).bounded is None


@pytest.mark.parametrize(
    "spec",
    [
        ss.Kalman(0),
        ss.Kalman(0, lag=1),
        ss.Kalman(0, ahead=2),
        ss.Average(),
        ss.BestLinear(),
        ss.KnownMode(),
        ss.Equations({"xh": "x0"}, "xh = A*xh + b; xh = xh + (y - H*xh - d)/2", "xh", mode=0),
    ],
)
def test_a_known_input_need_not_repeat(spec):
    given = WALK | {"A": 0.8, "Q": [1, 3], "transition": [0.9, 0.7]}
    driven, plain = ss.SLDS(**given, b="sin(n/5)", d="sqrt(n)"), ss.SLDS(**given)
    assert limit(driven, spec).mse == pytest.approx(limit(plain, spec).mse)


def test_an_input_that_reaches_the_error_must_repeat():
    model = ss.SLDS(**WALK | {"A": 0.8}, b="sin(n/5)")
    filters = {"right": ss.Kalman(), "wrong A": ss.Kalman(A=0.5), "unaware": ss.Kalman(b=0)}
    found = ss.steady_state(model, filters)
    assert [found[name].bounded for name in filters] == [True, None, None]
    assert "b varies with the step" in found["wrong A"].note
    with pytest.raises(ss.SymsldsError, match="b: varies with the step"):
        ss.steady_state(model, ss.Kalman(A=0.5))


def test_a_cycle_that_is_too_long_is_said_to_be():
    with pytest.raises(ss.SymsldsError, match="repeats only every 10,403 steps"):
        ss.steady_state(ss.SLDS(**WALK | {"x0": [0, 0]}, every=[101, 103]))


@pytest.mark.slow
def test_a_gyro_whose_unbounded_bias_cancels_from_the_error():
    model = ss.SLDS(
        A=[[1, 0.01, 0], [0, 0.99, 0], [0, 0, 1]],
        Q=[0, 50, 1e-6],
        H=[[1, 0, 0], [0, 1, 1]],
        R=[4, 0.01],
        x0=0,
        states=["angle", "rate", "bias"],
        P0=[0, 2500, 1],
    )
    step = """
        xh = F*xh + driven*y; P = F*P*F' + W
        K = P*C'*inv(C*P*C' + 0.03)
        xh = xh + K*(C*y - C*xh); P = P - K*C*P"""
    matrices = {
        "F": "[1 -0.01; 0 1]",
        "driven": "[0 0.01; 0 0]",
        "C": "[1 0]",
        "W": "[1e-5 0; 0 3e-5]",
    }
    spec = ss.Equations(
        {"xh": "0*C'", "P": "0*W"}, step, "C*xh", states=["angle"], matrices=matrices
    )
    assert limit(model, spec).mse == pytest.approx(0.14975217336816435)


@st.composite
def slow_studies(draw):
    """Models with periods, slow chains, absorbing modes or slow poles, and a filter of any kind."""
    pick = lambda *values: draw(st.sampled_from(values))  # noqa: E731
    kind = pick("seasons", "kalman", "ahead", "average", "switching", "lines", "best", "floor")
    if kind == "seasons":
        period = draw(st.integers(2, 7))
        return with_seasons(period, draw(st.integers(0, period - 1)), pick(1, 1, 0.98, 1.02))
    poles = 0.5, -0.9, 0.99, 1, 1.003
    modes = {
        "a": {"A": (pole := pick(*poles)), "H": 1, "R": pick(1, "1 + n % 3")},
        "b": {"A": pick(pole, pole, *poles), "H": pick(1, 1, 0), "R": 4, "b": pick(0, 0.3)},
    }
    chain = pick([0.99, 0.99], [0.99, 1], [0.9, 0.3], [0, 0], [1, 1])
    model = ss.SLDS(
        modes=modes, Q=pick(1, 1e-3), x0=2, P0=pick(1, 1e8), transition=chain, prior=[0.9, 0.1]
    )
    return model, {
        "kalman": ss.Kalman(0, R=2),
        "ahead": ss.Kalman(0, ahead=2),
        "average": ss.Average(),
        "switching": ss.Switching(0.9),
        "lines": pick(
            observer("w = 1.1*w", "0.1 + 0.5*w/(1 + w)", w="1e-25"),
            observer("t = u; u = v; v = w; w = t", "w", u="0.1", v="0.5", w=pick("0.9", "5")),
            observer("w = 0.99*w + 0.005", "w", w="0.01"),
        ),
        "best": ss.BestLinear(),
        "floor": ss.KnownMode(),
    }[kind]


@pytest.mark.slow
def test_every_verdict_holds_in_a_long_run_of_the_plain_recursion():
    verdicts = []

    @fewer(1)
    @given(slow_studies())
    def run(study):
        verdicts.append((found := limit(*study)).bounded)
        if found.bounded is not None:
            check_against_a_long_run(*study, found)

    run()
    assert verdicts.count(None) <= len(verdicts) / 5


def check_against_a_long_run(model, spec, found):
    if isinstance(spec, ss.KnownMode):
        read, _ = reader_with_gains(model._truth, resolve(model, spec), {}, 3600, True)
        bounds = floor_bounds(read, 3e7)
        lower, upper = bounds.lower[-6:].mean(), bounds.upper[-6:].mean()
        if found.bounded:
            assert found.lower <= upper * (1 + 1e-3)
            assert lower * (1 - 1e-3) <= found.upper
        else:
            assert upper > 1.5 * bounds.upper[1800] or np.isinf(upper)
        return
    steps = 2520 if isinstance(spec, ss.BestLinear) else 10_080
    # A vague prior on a pole of 0.9994 is not even on its way down in the shorter run.
    runs = (ss.error_moments(model, spec, count).mse for count in (steps, 20 * steps))
    assert any(bears_out(found, mse) for mse in runs)


def bears_out(found, mse):
    """By the last 420 steps of each third of the run; every period here divides 420."""
    first, middle, last = mse[1:].reshape(3, -1, 420)[:, -1]
    if not found.bounded:
        # Beside a vague prior, a random walk rises by little, but it does not slow down.
        with np.errstate(invalid="ignore"):
            rises = np.diff([first.max(), middle.max(), last.max()]) / middle.max()
        return not rises[1] <= 1e-6 or rises[1] >= 0.999 * rises[0] >= 1e-10
    if np.isnan(found.mse):
        return np.ptp(last) > 1e-6 * last.max() and last.max() <= 1.1 * first.max()
    phases = found.mse if found.cycle_mse is None else np.resize(found.cycle_mse, 420)
    # What is still on its way must have come nearer, or else be falling like c / (n + m). Three
    # samples give the limit of that (Wynn's rho).
    if np.abs(last - phases).max() <= 2e-6 * found.mse + 0.9 * np.abs(middle - phases).max():
        return True
    with np.errstate(all="ignore"):
        extrapolated = middle + 2 / (1 / (last - middle) - 1 / (middle - first))
    return np.allclose(extrapolated, phases, rtol=2e-6, atol=0)


@pytest.mark.slow
def test_a_phase_that_takes_millions_of_steps_to_learn():
    """The two modes alternate, and the state's mean differs by only 0.0016 between them."""
    modes = {"a": {"A": 0.99, "R": 1}, "b": {"A": -0.9, "R": 4, "b": 0.3}}
    model = ss.SLDS(modes=modes, H=1, Q=1e-3, x0=2, P0=1, transition=[0, 0], prior=[0.9, 0.1])
    found, mse = limit(model, ss.BestLinear()), ss.error_moments(model, ss.BestLinear(), 2520).mse
    assert bears_out(found, mse)
    assert not bears_out(replace(found, cycle_mse=found.cycle_mse * (1 - 1e-5)), mse)


@pytest.mark.parametrize("leaves", [1e-10, 1e-13])
def test_a_walk_that_is_unseen_for_very_long_is_bounded(leaves):
    modes, chain = {"blind": {"H": 0}, "seen": {}}, [[1 - leaves, leaves], [0, 1]]
    model = ss.SLDS(**WALK, modes=modes, transition=chain, prior=[1, 0])
    assert limit(model, ss.KnownMode()).mse == pytest.approx(0.618034, rel=1e-3)
    assert limit(model, ss.BestLinear()).bounded is not False


@pytest.mark.parametrize(
    "given",
    [
        {
            "modes": {"coast": {"A": 2, "Q": 0, "H": 0, "R": 1}, "fix": {"A": 1, "Q": 1, "H": 1}},
            "x0": 0,
            "prior": [0, 1],
        },
        {
            "modes": {"same": {"Q": [[1, 1], [1, 1]]}, "opposite": {"Q": [[1, -1], [-1, 1]]}},
            "A": [0.5, 1],
            "H": [[1, 0]],
            "x0": [0, 0],
        },
    ],
)
def test_a_noise_that_a_sensor_reveals_exactly_cannot_make_the_floor_grow(given):
    model = ss.SLDS(R=0, P0=0, transition=0.5, **given)
    assert limit(model, ss.KnownMode()).bounded is not False
    series = ss.error_moments(model, ss.KnownMode(), 6)
    assert (series.mse.max(), series.diverging) == (pytest.approx(0, abs=1e-12), False)
