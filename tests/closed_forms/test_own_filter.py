"""Filters given as equations, smoothers and predictors: their closed forms and their recursions."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import symslds as ss
from symslds.algebra import Cov
from symslds.algebra.evaluate import Evaluator
from symslds.algebra.operators import subexpressions
from tests.closed_forms.models import any_step, at_steps, known, limit, recursion, seeds, uniform
from tests.strategies_equations import PARAMETERS, exact_error, make_filter

few = settings(max_examples=max(settings().max_examples // 6, 4))
VALUES = {"a": 0.9, "q": 0.5, "r": 1, "v": 2, "s": 1.1, "k": 0.4, "g": 0.2}
SCALAR = ss.SLDS(A="a", Q="q", H=1, R="r", x0=1, P0="v", parameters=VALUES)
UPDATE = "xh = A*xh + K*(y - H*A*xh)"


def with_covariance(*lines):
    return ss.Equations({"xh": "x0", "P": "P0"}, "\n".join(lines), "xh")


FADING = with_covariance(
    "P = s^2*A*P*A' + Q", "K = P*H'*inv(H*P*H' + R)", UPDATE, "P = (I - K*H)*P"
)
SMOOTHING = ss.Equations({"xh": "x0"}, "xh = (1 - k)*xh + k*y", "xh")
FILTERS = {
    "fading memory": FADING,
    "H-infinity": with_covariance(
        "P = inv(inv(A*P*A' + Q) - g*I + H'*inv(R)*H)", "K = P*H'*inv(R)", UPDATE
    ),
    "a gain that relaxes": with_covariance("P = g*P + k*I", "K = P*H'", UPDATE),
    "delayed": ss.Equations({"xh": "x0", "u": "H*x0"}, "xh = A*xh + k*(u - xh); u = y", "xh"),
    "smoother": ss.Kalman(lag=1, Q="g"),
    "predictor": ss.Kalman(ahead=2),
}


@pytest.mark.parametrize("name", FILTERS)
@few
@given(seed=seeds)
def test_the_limit_is_where_the_recursion_ends(name, seed):
    values = uniform(seed, a=(-0.9, 0.9), q=(0.2, 2), r=(0.2, 2), v=(0, 3), s=(1, 1.3))
    values |= uniform(seed + 1, k=(0.1, 0.5), g=(0.1, 0.4))
    form, engine = limit(SCALAR, FILTERS[name]), recursion(SCALAR, FILTERS[name], values, 200)
    value = form.evaluate(**known(form, values))
    assert form.checked
    assert value == pytest.approx(engine.mse[-1], rel=1e-7) or engine.mse[-1] > 1e6


def test_constant_gains_at_a_symbolic_step_and_with_two_modes():
    expected = recursion(SCALAR, SMOOTHING, {}, 5).mse
    assert_allclose(at_steps(any_step(SCALAR, SMOOTHING), VALUES, 5), expected)
    lines = {"start": FADING.start, "step": FADING.step, "estimate": "xh", "detection": "k"}
    modes = {"u": {"A": "a"}, "w": {"A": "g"}}
    model = ss.SLDS(modes=modes, Q="q", H=1, R=1, x0=0, P0=1, transition=0.9, parameters=VALUES)
    own = ss.closed_form(model, ss.Equations(**lines), pin={"s": 1})
    assert own.value == pytest.approx(ss.closed_form(model, ss.Switching("k")).value, rel=1e-12)


@pytest.mark.parametrize(
    ("spec", "options", "words"),
    [
        (FADING, {"at": "n"}, "gains are constant"),
        (with_covariance("P = P*P + Q", "K = P*H'", UPDATE), {}, "step of its P is not of the"),
        (with_covariance("P = -P", "K = P*H'", UPDATE), {}, "its P does not settle"),
        (with_covariance("K = P*H'/n", UPDATE), {}, "varies with the step"),
        (SMOOTHING, {"per_coordinate": "q"}, "do not add up"),
    ],
)
def test_what_has_no_formula_is_refused_by_name(spec, options, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.closed_form(SCALAR, spec, **options)


KINDS = [
    ("fading", "observer", "xh", 0),
    ("falling", "integral", "W @ xh + c", 0),
    ("partial", "delayed", "xh", 1),
    ("fixed", "unrelated", "A @ xh - x0/s", 2),
    ("fixed", "fused", "xh", 0),
]


@pytest.mark.parametrize(("gain", "update", "estimate", "lag"), KINDS)
def test_a_given_step_equals_brute_force(gain, update, estimate, lag):
    affine = make_filter(1, gain, update, estimate, switches=not lag, lag=lag, r=2, z=1, m=1)
    mean, covariance = exact_error(affine, 2)
    form = ss.closed_form(affine.system(), affine.filter(), at=2)
    assert form.value == pytest.approx(mean @ mean + covariance.trace())


class Floats:
    number, identity, inverse = float, staticmethod(np.eye), staticmethod(np.linalg.inv)

    def zeros(self, rows, columns):
        return np.zeros((rows, columns))


@pytest.mark.parametrize(("gain", "update", "estimate", "lag"), KINDS)
def test_the_printed_recursions_equal_brute_force(gain, update, estimate, lag):
    affine = make_filter(2, gain, update, estimate, lag=lag, r=1, z=2, m=3, J=1)
    case, recursions = affine.case, ss.derive(affine.system(), affine.filter())
    given = vars(case.modes[0]) | {name + "d": M for name, M in vars(case.bank[0]).items()}
    given |= {"x0": case.x0, "P0": case.P0, "x0d": case.own_x0, "P0d": case.own_P0}
    given |= affine.matrices | PARAMETERS
    symbols = recursions.symbols
    values = {symbols[name]: np.array(given[name], float) for name in given.keys() & symbols.keys()}
    sizes = {
        size: count
        for symbol, M in values.items()
        for size, count in zip(getattr(symbol, "shape", ()), M.shape, strict=False)
    }

    start, steps = [], []
    for left, right in recursions.definitions:
        if left.is_Transpose:
            left, right = left.arg, right.T
        if not left.name.endswith("_n"):  # the random vectors themselves have no value
            (start if re.search(r"_0\b", left.name) else steps).append((left, right))
    used = {getattr(part, "name", ""): part for part in subexpressions(*dict(steps).values())}
    for n, rows in enumerate([start, steps, steps, steps]):
        evaluate = Evaluator(Floats(), values | {symbols.get("n"): n}, sizes)
        results = {left.name: evaluate.define(left, evaluate(right)) for left, right in rows}
        carried = {re.sub(r"_(0|n|next)\b", "", name): name for name in results}
        values |= {used[k]: results[v] for k, v in carried.items() if k != v and k in used}
    mean, covariance = exact_error(affine, 3)
    assert_allclose(results["E(e_n)"][:, 0], mean)
    assert_allclose(results["Cov(e_n)"], covariance)


def test_verify_holds_the_recursions_against_a_hand_derivation():
    recursions = ss.derive(SCALAR, FADING)
    names = ["A", "b", "H", "d", "Ad", "Hd", "K", "x", "e", "nu", "omega"]
    A, b, H, d, Ad, Hd, K, x, e, nu, omega = map(recursions.symbols.get, names)

    def verdict(noise):
        state, predicted = A * x + b + nu, Ad * (x - e)
        error = state - predicted - K * (H * (A * x + b + noise) + d + omega - Hd * predicted)
        return ss.verify(recursions["Cov(e_n)"], Cov(error)).claims["claim"].verdict

    assert (verdict(nu), verdict(0 * nu)) == ("proved", "refuted")


def test_the_cross_covariance_is_printed_only_for_a_model_that_has_it():
    model = ss.SLDS(A=0.5, Q=1, H=1, R=1, M=0.3, x0=0, P0=1, parameters={"k": 0.3})
    assert "U" not in {*ss.derive().symbols, *ss.derive(SCALAR, SMOOTHING).symbols}
    for spec in (ss.Kalman(), SMOOTHING):
        recursions = ss.derive(model, spec)
        assert recursions["Cov(e_n, x_n)"].has(recursions.symbols["U"])


def test_the_users_names_stay_and_the_derivations_give_way():
    spec = ss.Equations({"xh": "x0"}, "J = k*H'; xh = xh + J*(y - H*xh)", "xh")
    recursions = ss.derive(SCALAR, spec)
    assert (str(recursions["J"]), "J_2" in recursions.to_json()["shapes"]) == ("k*Hd.T", True)
