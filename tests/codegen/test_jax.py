"""A JAX module's gradients, against finite differences of the engine and against closed forms."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import symslds as ss
from tests.codegen.targets import load, unroll_up_to

jax = pytest.importorskip("jax")
pytestmark = pytest.mark.slow
PAPER = ss.load("paper")
SCALAR = ss.SLDS(A="a", Q="q", H=1, R="r", x0=1, P0=1, parameters={"a": 1, "q": 1, "r": 2})
TRACKER = ss.SLDS(
    A=[[1, 1], [0, "a"]],
    Q=[0, "q"],
    H=[[1, 0], [1, 0]],
    R=["r", 3],
    x0=[0, 1],
    P0=1,
    parameters={"a": 0.9, "q": 0.5, "r": 2},
)


def gradient(function, values):
    slopes = jax.grad(lambda values: function(**values))({k: float(v) for k, v in values.items()})
    return {name: float(slope) for name, slope in slopes.items()}


def differences(model, spec, steps):
    def mse(name, factor):
        moved = model.with_parameters({name: model.parameters[name] * factor})
        return ss.error_moments(moved, spec, steps).mse[steps]

    return {
        name: (mse(name, 1 + 1e-5) - mse(name, 1 - 1e-5)) / (2e-5 * value)
        for name, value in model.parameters.items()
    }


@pytest.mark.parametrize(
    ("model", "spec", "unroll"),
    [
        # P0 is the limit already, so the gain is constant long before its derivatives are.
        (SCALAR, ss.Kalman(gain="steady"), 500),
        (TRACKER, ss.Kalman(Q=[0.1, "2*q"], gain="steady"), 1),
    ],
    ids=["steady gain", "matrices"],
)
def test_the_gradient_of_the_recursion(model, spec, unroll, monkeypatch):
    unroll_up_to(unroll, "jax", monkeypatch)
    module = load(ss.generate(model, spec, "jax"))
    found = gradient(lambda **values: module.final_mse(4, **values), model.parameters)
    assert found == pytest.approx(differences(model, spec, 4), rel=1e-6)


def test_the_gradient_of_a_limit_is_the_derivative_of_its_formula():
    module = load(ss.generate(PAPER, "skf", "jax", steady=True))
    formula = ss.closed_form(PAPER, "skf", steady=True)
    found = gradient(module.steady_mse, PAPER.model.parameters)
    assert found == pytest.approx({name: formula.diff(name).evaluate() for name in found})


@pytest.mark.parametrize("a", [0.5, -0.5, 1])
def test_the_gradient_of_a_transient_where_poles_are_equal_or_negative(a):
    model = ss.SLDS(A="a", Q=1, H=1, R=1, x0=1, P0=1, parameters={"a": a, "k": 0.5})
    spec = ss.Kalman(A=1, gain="k")
    module = load(ss.generate(model, spec, "jax", at="n"))
    found = gradient(lambda **values: module.mse_at(n=7, **values), model.parameters)
    assert found == pytest.approx(differences(model, spec, 7), rel=1e-6)


def test_a_division_that_is_not_made_leaves_no_nan():
    """With no noise at all, the innovation's variance is 0 from the second step."""
    module = load(ss.generate(SCALAR, ss.Kalman(), "jax"))
    found = gradient(lambda **values: module.final_mse(3, **values), {"a": 1, "q": 0, "r": 0})
    assert np.isfinite(list(found.values())).all()


def test_jit_vmap_and_broadcasting():
    module, expected = (load(ss.generate(PAPER, "skf", target)) for target in ("jax", "numpy"))
    p, q = np.linspace(0, 1, 3), np.array([0.01, 0.1])
    found = jax.jit(jax.vmap(lambda p: module.moments(5, p=p, q=q)))(p)
    for ours, theirs in zip(found, expected.moments(5, p=p[:, None], q=q), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_it_says_so_if_doubles_are_off():
    module = load(ss.generate(SCALAR, ss.Kalman(), "jax"))
    jax.config.update("jax_enable_x64", False)
    with pytest.warns(UserWarning, match="doubles are off"):
        assert module.final_mse(3) == pytest.approx(1, rel=1e-5)
    assert not jax.config.jax_enable_x64


def test_the_example_agrees_with_tune():
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "gains_by_gradient.py")
    by_gradient, by_search = example["main"]()
    assert by_gradient == pytest.approx(by_search, rel=1e-3)
