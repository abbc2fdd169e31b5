"""Shadows that are made as they are needed are those that would have been stored."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import symslds as ss
from symslds.filters.base import resolve
from symslds.model import long_series
from symslds.numeric.problem import Problem, reader

STEPS = 12


def model():
    modes = {
        "a": {"A": [[0.9, "0.1*sin(n) + q"], ["q/3", 0.7]]},
        "b": {"A": {"per_step": [[[0.1, n / 70], [0.3, 0.4]] for n in range(STEPS)]}},
        "c": {"A": [[0.3, 0.1], [0, 0.2]]},
    }
    noises = {"Q": ["q/n", 0.1], "R": [["1 + 1/n", 0.1], [0.1, 1]]}
    H = [[1, "cos(n)"], [0.2, 1]]
    return ss.SLDS(
        modes=modes, **noises, H=H, x0=[1, 2], P0=1, transition=0.8, parameters={"q": 0.1}
    )


def test_each_slice_is_that_of_the_stored_series(monkeypatch):
    def matrices(slds):
        read = reader(slds._truth, resolve(slds, ss.Average()), slds.parameters, STEPS, False)
        return Problem.read(read, None, 3).system.modes.matrices

    stored = matrices(model())
    monkeypatch.setattr(long_series, "_LEAST_NUMBERS", 0)
    lazy = matrices(model())
    for key in ("A", "Q", "H"):
        series, expected = getattr(lazy, key), getattr(stored, key)
        assert isinstance(series, long_series.LazySeries)
        assert (expected[:, :, 1] != expected[:, :, 0]).any()
        assert_array_equal(series[3:7], expected[3:7])
        assert_array_equal(long_series.unperturbed(series), expected[:, :, :1])
        assert "whole" not in vars(series)
        assert_array_equal(2 * series, 2 * expected)


@pytest.mark.parametrize(
    ("filter", "options"),
    [
        (ss.Switching(0.9), {"budget": True}),
        (ss.Average(), {}),
        (ss.BestLinear(), {}),
        (ss.KnownMode(), {"method": "sampled", "samples": 64}),
        (ss.Kalman(mode="a", ahead=1), {}),
        (ss.Kalman(mode="b", lag=1), {}),
    ],
)
def test_every_method_gives_the_same_result(monkeypatch, filter, options):
    expected = ss.error_moments(model(), filter, STEPS, **options)
    monkeypatch.setattr(long_series, "_LEAST_NUMBERS", 0)
    result = ss.error_moments(model(), filter, STEPS, **options)
    assert_array_equal(result.mse, expected.mse)
    assert np.isfinite(result.mse).all()
    assert result.roundoff == expected.roundoff
