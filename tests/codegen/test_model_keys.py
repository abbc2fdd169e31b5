"""Generated code for the keys that rewrite a model, against the engine."""

import numpy as np
import pytest

import symslds as ss
from tests.codegen.targets import load, unroll_up_to
from tests.codegen.test_targets import check

LAYOUTS = pytest.mark.parametrize(("target", "unroll"), [("numpy", 3000), ("c", 1)])
TRACKER = {"H": [[1, 0], [1, 0.5]], "R": [[1, 0.2], [0.2, 2]], "x0": [0, 1], "P0": 1}


@LAYOUTS
def test_correlated_noises(target, unroll, monkeypatch):
    unroll_up_to(unroll, target, monkeypatch)
    M = [["c", 0], [0.1, -0.3]]
    model = ss.SLDS(A=[[1, 1], [0, 0.9]], Q=1, M=M, parameters={"c": 0}, **TRACKER)
    check(model, ss.Kalman(M=0), target, c=0.4)
    check(model, ss.Kalman(Q=2, gain="steady"), target, c=0.4)
    assert np.isnan(check(model, ss.Kalman(R=3), target, c=0.4).final_mse(1, c=1.5))


def test_one_state_with_correlated_noises_and_a_vague_prior():
    model = ss.SLDS(A=1, Q=1, H=[[1], [1]], R=[1, 4], M=[[0.5, 0.3]], x0=0, P0=1e15)
    check(model, ss.Kalman(), "numpy")


@LAYOUTS
def test_continuous_time_and_two_rates(target, unroll, monkeypatch):
    unroll_up_to(unroll, target, monkeypatch)
    dynamics = {"A": [[0, 1], [0, "-a"]], "G": [[0], [1]], "Q": 1, "time": "continuous", "dt": "T"}
    model = ss.SLDS(**dynamics, **TRACKER, every=[3, 1], parameters={"a": 0.5, "T": 1})
    module = check(model, ss.Kalman(Q=3), target, a=1e-7, T=0.1)
    assert np.isnan(module.final_mse(1, T=-1))


@pytest.mark.parametrize(
    "A",
    [
        [[-1e-3, 1], [0, -1e6]],
        [[0, 1, 0], [0, -1e-3, 1], [0, 0, -1e6]],
        [[-1e-4, 1, 0], [0, 0, 1], [0, -1e4, 0]],
    ],
    ids=["far apart", "far apart under an integrator", "a slow pole and a fast wave"],
)
@pytest.mark.slow
def test_poles_of_any_sizes_in_one_chain(A):
    size = len(A)
    noise = {"G": np.eye(size)[:, -1:], "Q": 1, "H": np.eye(size)[:1], "R": 1, "P0": 0}
    model = ss.SLDS(A=A, x0=[0] * size, time="continuous", dt="T", parameters={"T": 1}, **noise)
    module = load(ss.generate(model, ss.Kalman()))
    for T in (1e-8, 3e-6, 1e-2, 1, 300, 1e4):
        expected = ss.error_moments(model.with_parameters({"T": T}), ss.Kalman(), 2).variance
        np.testing.assert_allclose(module.moments(2, T=T).variance, expected, rtol=1e-7)


def test_an_average_filter_does_not_see_the_schedule():
    modes = {"calm": {"A": 0.9}, "wild": {"A": "a", "Q": 4}}
    chain = {"transition": [0.9, 0.7], "prior": [1, 0], "schedule": [["calm", 2], ["wild", 2]]}
    model = ss.SLDS(modes=modes, Q=1, H=1, R=1, x0=1, P0=1, parameters={"a": 0.2}, **chain)
    for gain in ("recursive", "steady"):
        check(model, ss.Average(gain=gain), "numpy")


@pytest.mark.parametrize("target", ["numpy", "c", "matlab"])
def test_operators_that_jump_do_so_as_in_decimals(target):
    b = "(n*T % 0.3) + floor(n*T/0.3) + 2*(n*T >= 0.3) + 4*(n*T == 0.6) + (n*T < 0.6) + min(n, 2.5)"
    b += " + (n*T <= 0.3) - (n*T > 0.3)/3 + (n != 4)/7 + max(-n, -3)"
    model = ss.SLDS(A=0, b=b, Q=1, H=1, R=1, x0=0, P0=1, parameters={"T": 0.1})
    check(model, ss.Kalman(b=0), target, steps=7)


@pytest.mark.parametrize("target", ["numpy", "c", "matlab"])
def test_the_code_uses_the_names_of_the_states_and_the_derivation(target):
    model = ss.SLDS(
        states=["range", "λ */"], A=[[1, 1], [0, 1]], Q="q", parameters={"q": 1}, **TRACKER
    )
    code = ss.generate(model, ss.Kalman(R=1), target)
    assert all(
        f"{name} =" in code.source
        for name in ("P_ahead_range_range", "K_range_0", "Cee_range_range")
    )
    assert np.isfinite(load(code).final_mse(2))
