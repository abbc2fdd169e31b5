"""The budget by state and by source."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symslds as ss
from symslds.api import budget
from tests.strategies import make_case


def parts(result):
    return {(g, name): part for g, group in result.sources.items() for name, part in group.items()}


def assert_sums_to_the_whole(result):
    assert_allclose(sum(parts(result).values()), result.bias**2 + result.variance, 1e-6)


def test_a_slow_error_in_a_fix():
    """The figures come from writing each error out as a sum of independent noises."""
    model = ss.SLDS(
        states=["position", "speed", "drift"],
        sensors=["fix", "log"],
        x0=[0, 1, 0],
        P0=[10, 1, 9],
        A=[[1, 1, 0], [0, 1, 0], [0, 0, 0.98]],
        Q=[0, 0.04, 0.35],
        H=[[1, 0, 1], [0, 1, 0]],
        R=[0.25, 4],
    )
    spec = ss.Kalman(states=["position", "speed"], Q=[0, 0.25], R=[10.5, 4])
    result = ss.error_moments(model, spec, 3, budget=True)
    assert_allclose(result.sources["initial"]["drift"][3], [5.83408723034879, 0.02841472106602235])
    assert_allclose(result.sources["process"]["speed"][3], [0.0123067211791068, 0.0460051852755681])
    assert_allclose(result.sources["measurement"]["log"][3], [0.424105428841614, 0.28350754427644])
    assert not result.sources["process"]["position"].any()
    assert_sums_to_the_whole(result)


def test_correlated_sources_count_as_one_and_the_columns_of_g_as_one_each():
    model = ss.SLDS(
        A=[[0.9, 1], [0, 0.5]],
        G=[[1, 0.5, 0], [1, 1, 1]],
        Q=[1, 2, 3],
        H=[[1, 0], [0, 1], [1, 1]],
        R=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 2]],
        M=[[0, 0, 0], [0, 0, 0], [0, 0, 1]],
        x0=[1, 0],
        P0=[[2, 1], [1, 2]],
    )
    result = ss.error_moments(model, ss.Kalman(x0=[0, 0]), 4, budget=True)
    assert {group: list(names) for group, names in result.sources.items()} == {
        "initial": ["x1+x2"],
        "process": ["w1", "w2", "w3+y3"],
        "measurement": ["y1+y2"],
        "means": ["all"],
    }
    assert_sums_to_the_whole(result)


def test_continuous_noises_stay_apart_though_sampling_correlates_the_states():
    clock = {"A": [[0, 1], [0, 0]], "H": [1, 0], "R": 1e-18, "x0": [0, 0], "P0": [1, 1e-6]}
    model = ss.SLDS(time="continuous", dt=2, Q=[1e-19, 3e-21], **clock)
    result = ss.error_moments(model, ss.Kalman(), 20, budget=True)
    assert list(result.sources["process"]) == ["x1", "x2"]
    assert_sums_to_the_whole(result)
    coasting = ss.error_moments(model, ss.Kalman(gain=[0, 0]), 5, budget=True)
    assert_allclose(coasting.sources["process"]["x2"][5], [3e-21 * 10**3 / 3, 3e-21 * 10])


@pytest.mark.parametrize(
    "spec", [ss.Switching(0.8), ss.Average(), ss.KnownMode(), ss.BestLinear(), ss.Kalman(1, lag=2)]
)
def test_each_group_sums_to_its_lump(spec, monkeypatch):
    model = make_case(5, m=2, diagonal=True).system()
    result = ss.error_moments(model, spec, 3, budget=True)
    assert_sums_to_the_whole(result)
    monkeypatch.setattr(budget, "_MOST_STATES_AND_SENSORS", 0)  # each lump gets a run of its own
    lumps = ss.error_moments(model, spec, 3, budget=True).budget
    for group, lump in zip(result.sources.values(), lumps.values(), strict=True):
        assert_allclose(sum(group.values()).sum(axis=1), lump, 1e-9, 1e-14)


def test_in_the_long_run_it_is_where_the_series_ends():
    model = make_case(5, m=2, diagonal=True).system()
    limit = ss.steady_state(model, {"f": ss.Switching(0.8)}, budget=True)["f"]
    series = parts(ss.error_moments(model, ss.Switching(0.8), 60, budget=True))
    assert parts(limit).keys() == series.keys()
    for source, part in parts(limit).items():
        assert_allclose(part, series[source][-1], 1e-6, 1e-12)


def test_a_large_model_keeps_its_lumps():
    model = ss.SLDS(A=0.9, Q=1, H=1, R=1, x0=np.zeros(500), P0=1)
    result = ss.error_moments(model, steps=2, budget=True)
    assert (len(result.budget), result.sources) == (4, None)
    assert "not split by source" in result.notes[0]
