"""The compiled recursion gives what NumPy's does, and keeps the promise on round-off."""

import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import symslds as ss
from symslds.numeric.recursion import horizon
from symslds.numeric.recursion.compiled import steps as compiled
from symslds.numeric.recursion.compiled.tape import Tape
from symslds.support.arithmetic import DOUBLES
from tests import many_digits
from tests.hard_models import hard_cases
from tests.numeric.test_lines import INFORMATION, KALMAN
from tests.strategies import cases, make_case

fewer = settings(max_examples=settings().max_examples // 3)

CV = [[1, 1], [0, 1]]
TRACKER = {"A": CV, "Q": [0.1, 1], "H": [[1, 0], [0, 1]], "R": [4, 1], "x0": [5, 1], "P0": 10}


@pytest.fixture(autouse=True)
def _no_verdict_on_the_long_run(monkeypatch):
    monkeypatch.setattr("symslds.api.error_moments.divergence", lambda *_: "")


def with_numba(*arguments, **options):
    """The result in windows of 7 steps, and how many windows the tapes took."""
    runs, run = [], Tape.run
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "_LEAST_STEPS", 0)
        patch.setattr(horizon, "_COMPILED_WINDOW", 7)
        patch.setattr(Tape, "run", lambda *given: runs.append(1) or run(*given))
        return ss.error_moments(*arguments, **options), len(runs) // 2


def assert_agree(model, filter, steps=20, **options):
    expected = ss.error_moments(model, filter, steps, **options)
    result, windows = with_numba(model, filter, steps, **options)
    assert windows > 0
    rms = np.sqrt(expected.bias**2 + expected.variance)
    assert (np.abs(result.bias - expected.bias) <= 1e-10 * rms + 1e-15).all()
    for name in ("mse", "variance", "claimed_variance"):
        assert_allclose(getattr(result, name), getattr(expected, name), 1e-10, 1e-20)
    if expected.cov is not None:
        assert_allclose(result.cov, expected.cov, 1e-10, 1e-12)
        assert_allclose(result.claimed_cov, expected.claimed_cov, 1e-10, 1e-12)
    return result, expected


@fewer
@given(cases(modes=3, singular=False))
def test_any_bank_agrees(case):
    assert_agree(case.system(), case.filter())


@fewer
@given(cases(modes=3, singular=False, diagonal=True))
def test_so_does_a_diagonal_one(case):
    assert_agree(case.system(), case.filter(), covariance=False)


@pytest.mark.parametrize("covariance", [True, False])
@pytest.mark.parametrize(
    ("changes", "filter"),
    [
        ({"A": [[1, "1 + sin(n)/2"], [0, 1]]}, ss.Kalman(Q=3)),
        ({"R": ["4 + cos(n)", 1], "b": ["1/n", 0]}, ss.Kalman(A=[[1, 1], [0, 0.9]], b=0)),
        ({"H": {"per_step": [[[1, n / 9], [0, 1]] for n in range(20)]}}, ss.Kalman(H=1)),
        ({"every": [5, 2]}, ss.Kalman(Q=3)),
        ({"M": [[0.2, 0], [0.1, 0.3]]}, ss.Kalman(Q=3)),
        ({}, ss.Kalman(gain=[["1/n", 0], [0, 0.5]])),
        ({}, ss.Kalman(H=0)),
        ({}, ss.Kalman(Q=3, lag=2)),
        ({}, ss.Kalman(Q=3, ahead=2)),
        ({"every": [5, 2], "b": [1, 0]}, ss.Equations(**KALMAN, Q=3)),
        ({}, ss.Equations(**INFORMATION, R=2)),
        ({}, ss.Equations(**KALMAN | {"step": KALMAN["step"] + "*sqrt(log(3 + trace(P)/n))"})),
        (
            {"modes": {"a": {}, "b": {"A": 0.5}}, "transition": 0.8},
            ss.Equations(**KALMAN, detection=0.9),
        ),
        ({"modes": {"a": {}, "b": {"A": 0.5}}, "transition": 0.8, "prior": [1, 0]}, ss.Average()),
        (
            {"modes": {"a": {}, "b": {"H": 0}}, "schedule": [["a", 9], ["b", 2]]},
            ss.Kalman(mode="a"),
        ),
    ],
)
def test_so_does_each_feature_of_a_model(changes, filter, covariance):
    assert_agree(ss.SLDS(**TRACKER | changes), filter, covariance=covariance)


def test_so_do_the_budget_and_the_estimate_of_roundoff():
    case = make_case(3, r=2, z=3, m=2, J=2)
    result, expected = assert_agree(case.system(), case.filter(), budget=True)
    for source, part in expected.budget.items():
        assert_allclose(result.budget[source], part, 1e-9, 1e-14)
    assert 0.1 < result.roundoff / expected.roundoff < 10


@fewer
@given(hard_cases())
def test_it_equals_the_many_digit_reference(case):
    result, _ = with_numba(case.system(), case.filter(), 30)
    many_digits.errors(case, 30).check(result.bias, result.variance)


def test_its_own_shadows_reveal_lost_digits():
    """Short numbers are read exactly, so here only the recursion's perturbations show."""
    case = make_case(1, r=1, z=2, m=1, offsets=False)
    A, H, eye = np.array(CV), np.array([[1, 0]]), np.eye(2, dtype=int)
    model = replace(case.modes[0], A=A, Q=0 * eye, H=H, R=np.array([[1]]))
    case = replace(case, modes=[model], bank=[model], P0=eye, own_P0=2**60 * eye)
    result, windows = with_numba(case.system(), case.filter(), 30)
    assert windows > 0
    expected = many_digits.errors(case, 30)
    expected.check(result.bias, result.variance)
    assert_allclose(result.claimed_variance, expected.claimed, 1e-6)


def test_numpy_takes_over_where_the_numbers_overflow():
    model = ss.SLDS(A=[0.5, 1e10], Q=1, H=[1, 0], R=1, x0=[0, 0], P0=1, weights=[1, 0])
    result, expected = (
        with_numba(model, ss.Kalman(), 40)[0],
        ss.error_moments(model, ss.Kalman(), 40),
    )
    assert_allclose(result.mse, expected.mse, 1e-12)
    assert_allclose(result.claimed_variance, expected.claimed_variance, 1e-12)
    assert result.notes == expected.notes


def test_a_noise_free_sensor_is_left_to_numpy():
    assert with_numba(ss.SLDS(**TRACKER | {"R": [0, 1]}), ss.Kalman(), 20)[1] == 0


def test_short_jobs_are_compiled_if_there_are_many():
    problem = SimpleNamespace(
        system=SimpleNamespace(diagonal=False, modes=SimpleNamespace(count=1)),
        members=1,
        arithmetic=DOUBLES,
        has_noise_free_sensors=False,
    )
    with compiled.repeated(80):
        assert compiled.worth_compiling(problem, 1000, 10)
        assert not compiled.worth_compiling(problem, 100, 10)
    assert not compiled.worth_compiling(problem, 1000, 10)


def test_only_a_long_job_imports_numba_and_another_process_loads_the_cache():
    with_numba(ss.SLDS(**TRACKER), ss.Kalman(), 2)
    script = """
import sys, symslds as ss
model = ss.SLDS(A=0.5, Q=1, H=1, R=1, x0=0, P0=1)
ss.error_moments(model, ss.Kalman(), 100)
print("numba" in sys.modules)
ss.error_moments(model, ss.Kalman(), 10_000)
[module] = (m for name, m in sys.modules.items() if name.startswith("symslds_recursion"))
print(sum(module.run.stats.cache_hits.values()))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["False", "1"], "")
