import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import sympy
from hypothesis import given, settings
from numpy.testing import assert_allclose

import symslds as ss
from tests.strategies import make_case
from tests.strategies_equations import affine_filters, exact_error


@settings(max_examples=settings().max_examples // 2)
@given(affine_filters())
@pytest.mark.slow
def test_the_derivation_equals_the_lines_run_on_fractions(affine):
    result = ss.error_moments(affine.system(), affine.filter(), 3)
    for steps in (1, 3):
        mean, covariance = exact_error(affine, steps)
        assert_allclose(result.bias[steps], mean, rtol=1e-9, atol=1e-11)
        assert_allclose(result.cov[steps], covariance, rtol=1e-9, atol=1e-11)


@settings(max_examples=settings().max_examples // 3)
@given(affine_filters())
def test_the_lines_run_on_sampled_data_agree(affine):
    assert ss.compare(affine.system(), affine.filter(), 5, runs=4000).agreement.agrees


@pytest.mark.parametrize("lag", [1, 3])
def test_a_matched_smoother_is_rauch_tung_striebel(lag):
    case = make_case(4, r=1, z=3, m=2).floats()
    (model,), P = case.modes, case.P0
    updated, predicted = [P], [None]
    for _ in range(8):
        predicted.append(P := model.A @ P @ model.A.T + model.Q)
        K = P @ model.H.T @ np.linalg.inv(model.H @ P @ model.H.T + model.R)
        updated.append(P := P - K @ model.H @ P)
    result = ss.error_moments(case.system(), ss.Kalman(lag=lag), 8)
    for n in range(9):
        P = updated[n]
        for k in reversed(range(max(n - lag, 0), n)):
            C = updated[k] @ model.A.T @ np.linalg.inv(predicted[k + 1])
            P = updated[k] + C @ (P - predicted[k + 1]) @ C.T
        assert_allclose(result.cov[n], P, rtol=1e-9)
        assert_allclose(result.claimed_cov[n], P, rtol=1e-9)


MODEL = ss.SLDS(
    A=[[0.9, 0.3], [0, 0.8]], Q=1, H=[[1, 0]], R=1, x0=[1, 0], P0=1, parameters={"s": 2}
)
OBSERVER = ss.Equations({"xh": "x0"}, "K = [0.5; s/20]\nxh = A*xh + K*(y - H*A*xh)", "xh")


def assert_is_the_observer(study):
    expected = ss.error_moments(MODEL, ss.Kalman(gain=[0.5, 0.1]), 4).mse
    assert_allclose(ss.error_moments(study, steps=4).mse, expected)


def from_sympy():
    shapes = {"A": (2, 2), "H": (1, 2), "K": (2, 1), "xh": (2, 1), "y": (1, 1), "x0": (2, 1)}
    A, H, K, xh, y, x0 = (sympy.MatrixSymbol(name, *shape) for name, shape in shapes.items())
    gain = sympy.Matrix([0.5, sympy.Symbol("s") / 20])
    step = [(K, gain), sympy.Eq(xh, (sympy.Identity(2) - K * H) * A * xh + gain * y)]
    return {"start": {xh: x0}, "step": step, "estimate": xh}


@pytest.mark.parametrize(
    "changes",
    [
        from_sympy(),
        {"start": {"xh": np.array([1, 0])}},
        {"step": ["K = [0.5; s/20] % the gain", "xh = A @ xh; xh = xh + K*(y - ...\n H*xh);"]},
        {"step": "xh = A*xh + C'*(y - H*A*xh)", "matrices": {"C": "[0.5 s/20]"}},
        {"step": "xh = A*xh + g*K*(y - H*A*xh)", "matrices": {"K": [5, 1], "g": "min(s/20, n)"}},
    ],
)
def test_ways_to_write_a_filter_and_to_save_it(changes, tmp_path):
    study = ss.Study(MODEL, {"mine": replace(OBSERVER, **changes)})
    assert_is_the_observer(study)
    ss.save(study, tmp_path / "saved.toml")
    assert_is_the_observer(ss.load(tmp_path / "saved.toml"))


def test_every_file_format(tmp_path, file):
    lines = ["K = C'*s", "xh = A*xh + K*(y - H*A*xh)"]
    mine = {"kind": "equations", "start": {"xh": "x0"}, "step": lines, "estimate": "xh"}
    ss.save(MODEL, tmp_path / "model.toml")
    tables = tomllib.loads((tmp_path / "model.toml").read_text())
    tables["filters"] = {"mine": mine | {"matrices": {"C": [[0.25, 0.05]]}}}

    def flattened(table, path=()):
        for key, value in table.items():
            yield from (
                flattened(value, (*path, key))
                if isinstance(value, dict)
                else [(".".join((*path, key)), value)]
            )

    scipy.io.savemat(tmp_path / "model.mat", tables)
    np.savez(tmp_path / "model.npz", **dict(flattened(tables)))
    file(json.dumps(tables), "model.json")
    for suffix in ("mat", "npz", "json"):
        assert_is_the_observer(ss.load(tmp_path / f"model.{suffix}"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("xh = A*xh + K*y*y", "not affine in the data"),
        ("xh = xh*A", "'xh' is 2 x 1 and 'A' is 2 x 2"),
        ("xh = H*xh", "this is 1 x 1, but 'xh' starts as 2 x 1"),
        ("xh = u + K*y; u = xh", "'u' is used before it is set"),
        ("xh = A*xh + K*(z - H*xh)", "'z' is a size.*the measurement is y"),
        ("xh = K*y + xh(1)", r"'xh\(1\)' is not read as an index"),
        ("xh = K*y + A[0, :]*xh", "is not read as an index"),
        ("g = n % 2", "'%' starts a comment"),
        ("xh = exp(-n)*K*y", "'exp' cannot be used.*`matrices`"),
        ("xh = (n > 2)*K*y", "'>' cannot be used.*`matrices`"),
        ("xh = K*y/(n - 2)", "divide by zero.*at step 2"),
        (
            "xh = K*y*trace(eye(17))",
            "only up to 16, and this is 17; write I, 0 or the name of a size",
        ),
        ("%{", "block comment is not closed"),
        ("W = kron(A, A); W = kron(W, W); W = kron(W, W); W = kron(W, A)", "512 x 512.*limit"),
        ("A = A/2", "'A' is given"),
        ("xh = A*(xh", "bracket is not closed"),
        ("open('x', 'w')", "expected NAME = FORMULA"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(line, words):
    with pytest.raises(ss.SymsldsError, match=f"step, line 2: .*{words}"):
        ss.error_moments(MODEL, replace(OBSERVER, step=f"K = H'\n{line}"), 3)


def test_block_comments_nest_and_count_only_alone_on_a_line():
    comments = ["%{", "K = 0*K", "  %{", "K = 2*K", "  %}", "K = 3*K", "%}", "%{ a plain comment"]
    step = ["K = [0.5; 0.2]", *comments, "xh = A*xh + K*(y - H*A*xh)"]
    found, plain = (
        ss.error_moments(MODEL, ss.Equations({"xh": "x0"}, lines, "xh"), 5).mse
        for lines in (step, [step[0], step[-1]])
    )
    assert_allclose(found, plain)


def test_an_estimate_that_ignores_the_measurements_gets_a_warning():
    with pytest.warns(ss.SymsldsWarning, match="estimate: does not depend on y"):
        ss.error_moments(MODEL, replace(OBSERVER, step="xhat = A*xh + H'*y"), 3)


def test_what_the_examples_say_of_themselves():
    def last(example, name, **parameters):
        result = ss.error_moments(ss.load(example, parameters=parameters), name)
        return result.mse[-1], result.claimed_mse[-1]

    true, claimed = last("schmidt", "schmidt")
    assert last("schmidt", "estimates-bias")[0] < true < last("schmidt", "ignores-bias")[0]
    assert claimed == pytest.approx(true)

    kalman = last("h-infinity", "kalman")[0]
    assert last("h-infinity", "h-infinity")[0] < kalman
    assert last("h-infinity", "h-infinity", theta=0)[0] == pytest.approx(kalman)
    assert last("h-infinity", "h-infinity", a=0)[0] > last("h-infinity", "kalman", a=0)[0]

    true, claimed = last("two-sensors", "fused")
    assert last("two-sensors", "fused", w1=1, w2=1)[1] < true < claimed


def test_a_chain_of_powers_in_a_line_is_read_from_the_right_with_a_warning():
    model = ss.SLDS(A=0, H=1, Q=1, R=1, x0=0, P0=1)
    with pytest.warns(ss.SymsldsWarning, match="MATLAB"):
        result = ss.error_moments(model, ss.Equations({"xh": "x0"}, "xh = y/2^1^2", "xh"), 1)
    assert result.mse[1] == pytest.approx(0.5)
