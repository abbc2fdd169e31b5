import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import symslds as ss
from symslds.codegen.kernels import REPAIR
from symslds.codegen.refresh import kernel_files
from symslds.model.text.expression import FUNCTIONS
from tests.codegen.targets import load, unroll_up_to
from tests.freshness import assert_fresh
from tests.strategies import cases, fewer, make_case

each_target = pytest.mark.parametrize("target", ["numpy", "numba", "c", "matlab"])
with_jax = pytest.mark.parametrize("target", ["numpy", "numba", "jax", "c", "matlab"])
PAPER = ss.load("paper")


def test_the_kernels_are_fresh():
    assert_fresh(kernel_files(), REPAIR)


def check(model, spec, target, steps=6, plain=False, **values):
    engine = ss.error_moments(model.with_parameters(values), spec, steps)
    module = load(ss.generate(model, spec, target, plain=plain), engine.bias.shape[1])
    for found, expected in zip(
        module.moments(steps, **values), (engine.mse, engine.bias, engine.variance), strict=True
    ):
        # With no noise at all, a mean that cancels to 0 has nothing to be judged by.
        is_judged = ~np.isnan(found) | (engine.variance.min(axis=1) > 1e-25).reshape(
            -1, *[1] * (found.ndim - 1)
        )
        assert_allclose(found[is_judged], expected[is_judged], rtol=1e-8, atol=1e-10)
    if target == "jax":
        return module  # compiling `mse` too would double the time, and other tests call it
    assert_allclose(module.mse(steps, **values), engine.mse, rtol=1e-8, atol=1e-10)
    assert module.final_mse(steps, **values) == pytest.approx(engine.mse[-1])
    return module


def with_parameters(case):
    """The case with one entry of A and the scale of Q as parameters."""
    first = case.modes[0]
    A = first.A.copy()
    A[0, -1] = "a"
    modes = [replace(first, A=A, Q=np.vectorize(lambda q: f"q*({q})")(first.Q)), *case.modes[1:]]
    return replace(case, modes=modes).system().with_parameters({"a": 0.1, "q": 1})


@pytest.mark.parametrize(
    ("target", "unroll", "share"),
    [
        *(("numpy", unroll, 2) for unroll in (10**5, 1)),
        *((target, unroll, 8) for target in ("c", "matlab") for unroll in (10**5, 1)),
        *(("numba", unroll, 12) for unroll in (10**5, 1)),
    ],
)
@pytest.mark.slow
def test_each_target_equals_the_engine(target, unroll, share, monkeypatch):
    unroll_up_to(unroll, target, monkeypatch)

    @fewer(share)
    @given(cases(gains=("recursive", "fixed", "steady"), modes=3))
    def run(case):
        check(with_parameters(case), case.filter(), target, a=0.4, q=1.5)
        if target != "numba":
            check(with_parameters(case), ss.Average(), target, a=-0.3)

    run()


@with_jax
@pytest.mark.slow
def test_matrices_with_a_steady_gain_and_two_sensors(target, monkeypatch):
    unroll_up_to(1, target, monkeypatch)
    case = make_case(1, r=2, z=3, m=2, gain="steady")
    check(with_parameters(case), case.filter(), target, a=0.2)


@with_jax
@pytest.mark.slow
def test_everything_that_varies_with_the_step(target):
    model = ss.SLDS(
        modes={
            "one": {"A": {"per_step": [0.9, "a", "a*n/4", 0.2]}},
            "two": {"A": ["sin(n)", "a"], "b": "abs(a)^1.5"},
        },
        Q="exp(-n)",
        H=1,
        R="1 + 1/n",
        x0=[1, 2],
        P0=1,
        prior=[0.3, 0.7],
        parameters={"a": 0.5},
        transition={"per_step": [np.eye(2), [["a", "1 - a"], [0.2, 0.8]], [[0, 1], [1, 0]]]},
    )
    module = check(model, ss.Switching("1 - 1/(n + 1)"), target, steps=4, a=0.6)
    with pytest.raises(ValueError, match="steps"):
        module.mse(5)


@pytest.mark.parametrize("target", ["numpy", "numba", "c", "matlab"])
@pytest.mark.slow
def test_every_function_of_a_formula(target):
    terms = [f"{name}({'1 + ' * (name == 'acosh')}a)" for name in FUNCTIONS]
    terms += ["a^a", "floor(7*a)", "(7*a) % 2", "min(a, 0.1)", "max(a, n/2)", "(a > 0.2)"]
    model = ss.SLDS(A=0.5, Q=1, H=1, R=1, x0=0, P0=1, b=" + ".join(terms), parameters={"a": 0.1})
    check(model, ss.Kalman(b=0), target, steps=2, plain=True, a=0.4)


@pytest.mark.parametrize("target", ["numpy", "c", "matlab"])
def test_steady_gains_and_parameters_that_the_chain_does_not_use(target):
    model = ss.load("sticky").model
    check(
        model,
        ss.Switching(0.8, bank=[ss.Kalman(0, gain="steady"), ss.Kalman(1, A=0.3, Q=1, R=1)]),
        target,
        q=0.3,
    )


@pytest.mark.parametrize("target", ["numpy", "numba"])
@pytest.mark.slow
def test_parameters_broadcast(target):
    module = ss.generate(PAPER, "skf", target).load()
    p, q = np.linspace(0, 1, 131)[:, None], np.linspace(0.01, 1, 77)
    found = module.mse(50, p=p, q=q)
    assert (found.shape, module.final_mse(50, p=p).shape, module.moments(3, q=q).bias.shape) == (
        (131, 77, 51),
        (131, 1),
        (77, 4, 4),
    )
    for i, j in ((0, 0), (65, 39), (130, 76)):
        engine = ss.error_moments(
            PAPER.model.with_parameters({"q": q[j]}), ss.Switching(p[i, 0]), 50
        )
        assert_allclose(found[i, j], engine.mse, rtol=1e-12)
    assert (module.mse(0).tolist(), module.final_mse(5, p=[]).shape) == ([4], (0,))
    with pytest.raises(TypeError, match="unknown parameter 'pp'"):
        module.mse(3, pp=1)


@each_target
@pytest.mark.slow
def test_out_of_range_parameters_give_nan(target):
    values = {"c": 0, "q": 1, "p": 0.9, "z": 0.5, "r": 1}
    model = ss.SLDS(
        A=[np.eye(2), np.eye(2) / 2],
        Q=[["q", "c"], ["c", 1]],
        H=[[1, 1]],
        R="r + 1 - n/5",
        x0=[0, 0],
        P0=1,
        transition=[["z", 0.5], [0.5, 0.5]],
        parameters=values,
    )
    module = load(ss.generate(model, ss.Switching("p"), target))
    for good in ({}, {"p": 1}, {"c": 1}, {"q": 0}):
        assert np.isfinite(module.mse(4, **good)).all()
    for bad in (
        {"p": 1.1},
        {"q": -1e-3},
        {"c": 1.01},
        {"q": 0, "c": 0.1},
        {"z": 0.6},
        {"q": np.inf},
        {"p": np.nan},
    ):
        assert np.isnan(module.mse(4, **bad)).all()
    assert np.isnan(module.mse(7, r=0.1)).tolist() == [False] * 6 + [True] * 2


@with_jax
@pytest.mark.slow
def test_any_names_are_safe(target):
    names = ["lambda", "np", "int", "σ", "I", 'a\'"""\n*/ ??/ \\', "NAN", "p_int", "DEFAULTS", "w"]
    modes = {'*/"""\n': {"A": " + ".join(f"`{name}`" for name in names)}, "M_PI": {"A": 0.1}}
    model = ss.SLDS(
        modes=modes,
        Q=1,
        H=1,
        R=1,
        x0=1,
        P0=1,
        transition=[[0.9, 0.1], [0.3, 0.7]],
        parameters=dict.fromkeys(names, 0.01),
    )
    check(model, ss.Switching(0.9), target, **{name: 0.02 * i for i, name in enumerate(names)})
    code = ss.generate(ss.Study(model, {'"""*/\\': ss.Average()}), None, target, source='"""\\N*/')
    assert load(code).final_mse(3) == pytest.approx(ss.error_moments(model, ss.Average(), 3).mse[3])


@each_target
@pytest.mark.slow
def test_closed_forms_can_be_generated(target):
    module = load(ss.generate(PAPER, "skf", target, steady=True))
    assert module.steady_mse() == pytest.approx(0.02269926036633331)
    assert np.isnan(
        [module.steady_mse(a1=1.4), module.steady_mse(p=2), module.steady_mse(q=-1e-4)]
    ).all()

    model = ss.SLDS(A="a", Q=1, H=1, R=1, x0=1, P0=1, parameters={"a": 0.9})
    spec = ss.Kalman(A=1, gain=0.5)
    module = load(ss.generate(model, spec, target, at="n"))
    for a in (0.9, 0.5, 1, 0):
        assert module.mse_at(a=a, n=7) == pytest.approx(
            ss.error_moments(model.with_parameters({"a": a}), spec, 7).mse[7]
        )
    assert np.isnan(module.mse_at(a=0.5 + 1e-13, n=7))


@pytest.mark.parametrize("target", ["numpy", "numba", "c", "matlab"])
def test_a_plain_module_has_the_same_numbers_and_no_check(target):
    module = check(PAPER.model, ss.Switching("p", gain="steady"), target, plain=True, p=0.7)
    assert np.isfinite(module.final_mse(3, p=1.1))
    code = ss.generate(PAPER, "skf", target, steady=True, plain=True)
    assert "is plain" in (code.header or code.source)
    assert load(code).steady_mse() == pytest.approx(0.02269926036633331)


def test_the_mathematics_stands_once_and_reads_like_the_derivation():
    plain, checked = (
        ss.generate(PAPER, "skf", source="paper", plain=plain).source for plain in (True, False)
    )
    assert len(plain.splitlines()) < 150
    step = plain[plain.index("def _step(") :].partition("\n\n\n")[0]
    assert step.rpartition("return")[0] in checked
    assert checked.count("P_ahead_slow =") == 1
    assert "    J_fast_slow = (p.a2 - p.a1) * B_slow\n" in step
    formula = ss.generate(PAPER, "skf", steady=True).source
    names = [symbol.name for symbol, _ in ss.closed_form(PAPER, "skf", steady=True).definitions]
    body = formula[formula.index("def _formula(") :].partition("\n\n\n")[0]
    assert re.findall(r"(?m)^    (\w+) = ", body) == [*names, "MSE", "holds"]


def test_what_is_known_is_exploited():
    def operations(size=1, poles="a", transition=((0.9, 0.1), (0.3, 0.7)), spec=None, **more):
        model = ss.SLDS(
            modes={"u": {"A": poles}, "v": {"A": "c"}},
            Q="q",
            H=1,
            R="r",
            x0=np.ones(size),
            P0=1,
            transition=transition,
            **more,
        )
        return ss.generate(model, spec or ss.Switching("p"), plain=True).operations

    plain = operations()
    assert operations(size=500) <= plain + 1  # the MSE is scaled
    assert operations(size=2, poles=["a", "e"]) < 2 * plain
    assert operations(transition=np.full((2, 2), 0.5)) < plain
    assert operations(prior=[1, 0]) > plain
    assert operations(spec=ss.Switching(1)) < 0.5 * plain
    assert operations(spec=ss.Switching(1, gain="k")) < 20


def test_a_tracker_far_from_the_origin_keeps_its_digits():
    A = [[[1, 0], [0, 1]], [[0.9, 0.1], [0.1, 0.9]]]
    model = ss.SLDS(
        A=A, Q=1, H=1, R=1, x0=[6.4e7, 6.4e7 + 3], P0=1, transition=[[0.9, 0.1], [0.3, 0.7]]
    )
    found = ss.generate(model, ss.Kalman(0)).load().mse(9)
    assert_allclose(found, ss.error_moments(model, ss.Kalman(0), 9).mse, rtol=1e-7)


def test_a_larger_model_keeps_its_matrices():
    case = make_case(2, r=3, z=6, m=3, scale=0.4)
    assert len(ss.generate(with_parameters(case), ss.Switching(0.9)).source.splitlines()) < 1000
    check(with_parameters(case), ss.Switching(0.9), "numpy", a=0.3)


@pytest.mark.slow
def test_the_text_is_the_same_under_any_hash_seed():
    script = """
import symslds as ss
for target in ("numpy", "numba", "c"):
    print(ss.generate(ss.load("paper"), "skf", target).source)
    print(ss.generate(ss.load("paper"), "skf", target, steady=True).source)
print(ss.generate(ss.load("air-traffic"), "detuned").source)
"""
    texts = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(texts) == 1


@pytest.mark.parametrize("target", ["numpy", "c"])
def test_a_steady_gain_may_settle_while_its_covariance_grows(target):
    model = ss.SLDS(A=[[1, 1], [0, 1]], Q=[0, 1], H=[0, 1], R=1, x0=[0, 0], P0=1)
    check(model, ss.Kalman(gain="steady"), target)
