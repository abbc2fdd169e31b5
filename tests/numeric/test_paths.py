from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss
from tests import reference
from tests.strategies import cases, few_steps, make_case

PAPER, STICKY = ss.load("paper").model, ss.load("sticky").model


@given(cases(gains=("recursive", "fixed", "path")))
def test_enumeration_equals_the_reference(case):
    steps = few_steps(case)
    result = ss.error_moments(case.system(), case.filter(), steps, method="enumerated")
    bias, cov = reference.brute_force(case.floats(), steps)
    assert (result.method, result.count) == (
        "enumerated",
        len(list(reference.paths(case.floats(), steps))),
    )
    assert_allclose(result.bias[-1], bias, rtol=1e-9, atol=1e-11)
    assert_allclose(result.cov[-1], cov, rtol=1e-9, atol=1e-10)


@given(cases(own_bank=False))
def test_known_mode_equals_the_reference_and_claims_the_truth(case):
    result = ss.error_moments(case.system(), ss.KnownMode(), 3)
    assert result.mse[-1] == pytest.approx(reference.mse(case.floats().known_mode(), 3))
    assert_allclose(result.claimed_cov, result.cov, atol=1e-12)


def test_equal_transitions_are_a_special_case_of_the_exact_recursion():
    # Section VI, 2(i): the pooled moments of one step are enough for the next.
    case = replace(
        make_case(3, offsets=False, gain="fixed"), Z=np.full((2, 2), 0.5), prior=np.full(2, 0.5)
    ).floats()
    start = np.vstack([case.x0, 0 * case.x0])
    second = np.kron(np.ones((2, 2)), case.P0) + start @ start.T
    K, I, O = case.gain, np.eye(2), np.zeros((2, 2))
    for _ in range(30):
        pooled = 0
        for (i, j), chance in np.ndenumerate(case.detection):
            true, own = case.modes[i], case.bank[j]
            F = np.block(
                [
                    [true.A, O],
                    [(I - K @ true.H) @ true.A - (I - K @ own.H) @ own.A, (I - K @ own.H) @ own.A],
                ]
            )
            nu, omega = np.vstack([I, I - K @ true.H]), np.vstack([0 * K, K])
            pooled += (
                chance / 2 * (F @ second @ F.T + nu @ true.Q @ nu.T + omega @ true.R @ omega.T)
            )
        second = pooled
    assert ss.error_moments(case.system(), case.filter(), 30).mse[-1] == pytest.approx(
        second[2:, 2:].trace()
    )


@given(cases(modes=3, sparse=False, gains=("recursive", "path")), st.integers(1, 12))
def test_pruning_keeps_the_likeliest_paths(case, keep):
    every = sorted(reference.paths(case.floats(), 3), key=lambda path: -path[0])
    result = ss.error_moments(case.system(), case.filter(), 3, keep=keep)
    assert result.method == "pruned"
    assert result.kept_mass[-1] == pytest.approx(sum(path[0] for path in every[:keep]))
    total = sum(chance * second.trace() for chance, _, second in every)
    if len(every) <= keep or every[keep][0] < every[keep - 1][0] * (1 - 1e-9):
        assert result.mse[-1] == pytest.approx(
            sum(p * second.trace() for p, _, second in every[:keep])
        )
    if case.gain == "path":
        assert result.remainder is None
        assert result.mse[-1] <= total * (1 + 1e-9)
    else:
        assert result.mse[-1] + result.remainder[-1] == pytest.approx(total)


def test_pruning_to_a_mass_keeps_just_enough():
    result = ss.error_moments(STICKY, ss.Switching(0.9), 6, mass=0.9)
    assert (result.kept_mass >= 0.9).all()
    assert ss.error_moments(STICKY, ss.Switching(0.9), 6, keep=result.count - 1).kept_mass[-1] < 0.9
    assert "lower bound" in str(result)


def test_the_choice_of_method_is_automatic_and_shown():
    scalar = ss.SLDS(A=[0.9, 0.4], Q=1, H=1, R=1, x0=1, P0=1, transition=[[0.9, 0.1], [0.3, 0.7]])
    small, large = (ss.error_moments(scalar, ss.KnownMode(), steps) for steps in (17, 18))
    assert (small.method, small.count, small.stderr) == ("enumerated", 2**17, None)
    assert large.method == "sampled"
    assert (np.abs(large.mse[:18] - small.mse) <= 5 * large.stderr[:18] + 1e-14).all()


def test_the_standard_errors_of_sampling_are_calibrated():
    spec = ss.Switching(0.9, gain="path")
    exact = ss.error_moments(STICKY, spec, 6)
    assert exact.mse[6] == pytest.approx(0.029571282125283517)
    runs = [
        ss.error_moments(STICKY, spec, 6, method="sampled", samples=400, seed=seed)
        for seed in range(60)
    ]
    for gaps in (
        [(r.mse[6] - exact.mse[6]) / r.stderr[6] for r in runs],
        [(r.mean_mse - exact.mean_mse) / r.mean_stderr for r in runs],
    ):
        assert abs(np.mean(gaps)) < 0.6
        assert 0.7 < np.std(gaps) < 1.5


def test_batches_of_paths_join_up():
    case = make_case(4, z=12, m=2, gain="path", scale=0.3).floats()
    assert ss.error_moments(case.system(), case.filter(), 6).mse[-1] == pytest.approx(
        reference.mse(case, 6)
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "enumerated"}, "too many to enumerate.*sampled or pruned"),
        ({"method": "exact"}, "no finite recursion"),
        ({"mass": 0.99}, "more than 131,072 paths"),
        ({"method": "pruned"}, "either keep or mass"),
        ({"method": "sample"}, "did you mean 'sampled'"),
    ],
)
def test_what_cannot_be_done_is_refused(options, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.error_moments(PAPER, ss.KnownMode(), 50, **options)


@pytest.mark.parametrize("other", [1, 1 + 1e-13])
def test_a_large_bias_hides_no_small_spread_between_paths(other):
    given = {"Q": 0, "H": 1, "R": 1e-12, "x0": 6400001.1, "P0": 0, "transition": [0.9, 0.7]}
    model = ss.SLDS(A=[1, other], **given)
    spec = ss.Switching(0.9, x0=0.3)
    exact, summed = (ss.error_moments(model, spec, 4, method=m) for m in ("exact", "enumerated"))
    np.testing.assert_allclose(summed.variance, exact.variance, rtol=1e-6, atol=1e-30)
