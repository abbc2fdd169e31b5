"""The witness shares the reading of the model, and none of a filter's arithmetic."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import symslds as ss
from symslds.api.agreement import agreement
from symslds.derivation.lines import lowering
from symslds.filters.equations import Equations
from symslds.model import chain as model_chain
from symslds.model.rewrites import readings, widening
from symslds.numeric import problem
from symslds.numeric.kernels import dense
from symslds.numeric.recursion import smoother
from symslds.simulation import best_linear, chain, filters, linear, path_gain, steady_gain

MAY_IMPORT = {
    "symslds.model.mode": {"Linear"},
    "symslds.model.numeric": {"NumericFilter", "NumericSystem", "at"},
    "symslds.model.lines": {"Line"},
    "symslds.support.errors": {"SymsldsError", "dotted"},
    "symslds.support": {"extras", "limits", "machine_code", "parallel"},
    "symslds.support.linalg": {"Array", "Mask"},
    "symslds.support.progress": {"track"},
    "symslds.support.tally": {"Tally"},
}
# All that it reads of a NumericSystem: the model's numbers, and nothing worked out from them.
MAY_READ = {"steps", "modes", "x0", "P0", "delay", "transition", "entering"}

MODEL = ss.SLDS(
    A=[0.95, -0.3], Q=[0.1, 2], H=[1, 0.6], R=1, x0=3, P0=1, transition=[[0.8, 0.2], [0.4, 0.6]]
)


def test_what_the_simulator_imports_and_reads():
    for path in Path(chain.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("symslds") for alias in node.names), path
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "system":
                assert node.attr in MAY_READ, path
            if isinstance(node, ast.Attribute):
                assert node.attr not in ("start_program", "step_program", "derived"), path
            module = getattr(node, "module", None) or ""
            free = module.startswith(("symslds.simulation", "symslds.support.tolerances"))
            if module.startswith("symslds") and not free:
                assert {alias.name for alias in node.names} <= MAY_IMPORT[module], path


def spoil(monkeypatch, owner, name, change):
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **more: change(right(*given, **more)))


def flipped_average(average):
    return average._replace(A=-average.A)


def smaller_gain(update):
    return update._replace(cross=0.6 * update.cross)


@pytest.mark.parametrize(
    ("spec", "owner", "name", "change"),
    [
        # In the engine.
        (ss.Average(), problem, "averaged", lambda M: np.where(np.abs(M) < 0.7, -M, M)),
        (ss.Average(), model_chain, "mode_distributions", lambda rows: rows[:, ::-1]),
        (ss.Kalman(0), dense, "kalman_gain", lambda K: 0.6 * K),
        (ss.Kalman(0, ahead=1), dense, "kalman_gain", lambda K: 0.3 * K),
        (ss.KnownMode(), dense, "kalman_gain", lambda K: 0.6 * K),
        (ss.BestLinear(), dense, "kalman_gain", lambda K: 0.6 * K),
        # In the simulator.
        (ss.Average(), filters, "average_model", flipped_average),
        (ss.Average(), chain.ModeChain, "probabilities", lambda rows: rows[:, ::-1]),
        (ss.Kalman(0), linear, "optimal_update", smaller_gain),
        (ss.Kalman(0, gain="steady"), steady_gain, "optimal_update", smaller_gain),
        (ss.KnownMode(), path_gain, "optimal_update", smaller_gain),
        (ss.BestLinear(), best_linear, "optimal_update", smaller_gain),
    ],
)
def test_a_planted_fault_is_reported(monkeypatch, spec, owner, name, change):
    assert ss.compare(MODEL, spec, 8, runs=20_000, covariance=True).agreement.agrees
    spoil(monkeypatch, owner, name, change)
    result = ss.compare(MODEL, spec, 8, runs=20_000, covariance=True)
    assert result.agreement.agrees is False
    assert "DISAGREE" in str(result)


def later_readings(mode):
    H = np.roll(mode.H.entries, 1, axis=2)
    return mode._replace(H=replace(mode.H, entries=H))


def without_offset(mode):
    return mode._replace(b=replace(mode.b, entries=0 * mode.b.entries))


@pytest.mark.parametrize(
    ("spec", "owner", "name", "change"),
    [
        (ss.Kalman(), widening._Widening, "model", later_readings),
        (ss.Kalman(driven_by="b", B=0.5, delay=0), readings, "_driving", without_offset),
    ],
)
def test_a_fault_in_a_rewrite_is_reported(monkeypatch, spec, owner, name, change):
    keys = {"A": 0.9, "Q": 1, "H": [[1], [1]], "d": 3, "R": 1, "x0": 0, "P0": 1}
    model = ss.SLDS(**keys, sensors=["a", "b"], delay=[2, 0])
    assert ss.compare(model, spec, 8, runs=4000).agreement.agrees
    spoil(monkeypatch, owner, name, change)
    assert ss.compare(model, spec, 8, runs=4000).agreement.agrees is False


@pytest.mark.parametrize(
    "spec",
    [
        ss.Switching(0.8),
        ss.Switching(0.8, gain="path"),
        ss.Kalman(0, lag=2),
        ss.Kalman(0, ahead=1, gain=0.4),
    ],
)
def test_a_fault_in_the_nis_or_the_nees_is_reported(spec):
    result = ss.compare(MODEL, {"f": spec}, 5, runs=5_000, consistency=True)
    assert result.agreement.agrees
    for name in ("nis", "nees"):
        wrong = replace(result["f"], **{name: 1.3 * getattr(result["f"], name)})
        assert agreement({"f": wrong}, result.simulated).agrees is False


@pytest.mark.parametrize("lag", [0, 1, "all"])
def test_the_read_outs_of_a_driven_filter_with_a_late_sensor_and_a_scored_output(lag):
    model = ss.SLDS(
        states=["angle", "rate", "bias"],
        sensors=["gyro", "camera"],
        A=[[1, 0.1, 0], [0, 0.9, 0], [0, 0, 1]],
        Q=[0, 1, 0.01],
        H=[[0, 1, 1], [1, 0, 0]],
        R=[0.2, 0.5],
        x0=0,
        P0=1,
        delay=[0, 2],
        outputs={"lead": [1, 0, -1]},
        weights={"lead": 1},
    )
    own = {"A": [[1, -0.1], [0, 1]], "B": [0.1, 0], "Q": [0.01, 0.01], "lag": lag}
    spec = ss.Kalman(states=["angle", "bias"], driven_by="gyro", **own)
    result = ss.compare(model, {"f": spec}, 6, runs=4_000, consistency=True, budget=True)
    found, simulated = result["f"], result.simulated["f"]
    assert result.agreement.agrees
    np.testing.assert_allclose(
        [simulated.nis[6], simulated.nees[6]], [found.nis[6], found.nees[6]], 0.1
    )
    parts = [part for group in found.sources.values() for part in group.values()]
    np.testing.assert_allclose(sum(parts), found.bias**2 + found.variance)
    assert found.gain.shape == (7, 2, 1)
    assert "needs more than this gain" in str(result)


def test_a_fault_in_the_fixed_interval_smoother_is_reported(monkeypatch):
    model = ss.SLDS(
        A=[[1, 1], [0, 0.8]], Q=[0, 1], H=[1, 0], R=2, M=[0, 0.9], x0=[1, 2], P0=[1e8, 0]
    )
    filters = {"f": ss.Kalman(lag="all", A=[[1, 1], [0, 0.5]]), "imm": ss.IMM()}
    result = ss.compare(model, filters, 12, runs=5_000, consistency=True)
    assert result.agreement.agrees
    claims = (each["f"].claimed_variance for each in (result, result.simulated))
    np.testing.assert_allclose(*claims, 1e-6, 1e-12)
    spoil(monkeypatch, smoother, "right_divide", lambda weight: 0.7 * weight)
    assert ss.compare(model, filters, 12, runs=5_000).agreement.agrees is False


def doubled_gain(form):
    """The derivation's K, by which the sensors' noise and offsets reach the error."""
    K = [[2 * cell for cell in row] for row in form.step["K"]]
    return replace(form, step=form.step | {"K": K})


@pytest.mark.parametrize(
    ("owner", "name", "change"),
    [
        (lowering, "error_form", doubled_gain),
        (lowering._Lowering, "sqrt", lambda root: root @ root),
        (lowering._Lowering, "log", lambda logarithm: logarithm + logarithm),
        (lowering._Lowering, "scalar", lambda formula: formula + formula),
        (lowering._Lowering, "det", lambda determinant: determinant + determinant),
        (lowering._Lowering, "divide", lambda quotient: quotient + quotient),
    ],
)
def test_a_fault_between_a_filters_lines_and_their_error_is_reported(
    monkeypatch, owner, name, change
):
    gain = "K = log(3*trace(R))*inv(sqrt(det(4*R))*R)"
    spec = Equations({"xh": "x0"}, [gain, "xh = A*xh + K*(y - H*A*xh)"], "xh", mode=0)
    monkeypatch.setattr(lowering, "lower", lowering.lower.__wrapped__)  # past its cache
    assert ss.compare(MODEL, spec, 8, runs=20_000).agreement.agrees
    spoil(monkeypatch, owner, name, change)
    assert ss.compare(MODEL, spec, 8, runs=20_000).agreement.agrees is False


@pytest.mark.parametrize("P0", [1, 1e22])
@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_a_prediction_wrong_by_a_factor_of_two_disagrees_at_any_scale(unit, P0):
    model = ss.SLDS(A=0.9, Q=unit**2, H=1, R=unit**2, x0=0, P0=P0 * unit**2)
    result = ss.compare(model, steps=10, runs=2000)
    assert result.agreement.agrees
    for factor in (0.5, 2):
        wrong = replace(result["kalman"], mse=result["kalman"].mse * np.r_[1, [factor] * 10])
        assert agreement({"kalman": wrong}, result.simulated).agrees is False


def test_an_error_predicted_where_there_is_none_disagrees():
    result = ss.compare(ss.SLDS(A=0.9, Q=1, H=0.3, R=0, x0=0, P0=1), steps=5, runs=500)
    assert result.agreement.agrees
    wrong = replace(result["kalman"], mse=result["kalman"].mse + 1e-9)
    assert agreement({"kalman": wrong}, result.simulated).agrees is False


def test_an_error_that_decays_for_ever_agrees():
    model = ss.SLDS(A=0.3, Q=0, H=1, R=1, x0=1, P0=1)
    assert ss.compare(model, steps=700, runs=200).agreement.agrees
