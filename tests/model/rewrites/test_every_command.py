"""Each key through each command, on random models. None may ignore it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symslds as ss
from symslds.filters.kalman import Kalman

STEPS = 7


def arguments(key, seed):
    """A random model with two modes and three states that uses `key`, and a parameter s."""
    rng = np.random.default_rng(seed)

    def random(*shape):
        return np.round(rng.normal(size=shape) / 2, 2)

    modes = {name: {"A": random(3, 3), "b": random(3), "H": random(2, 3)} for name in ("a", "b")}
    model = {"x0": random(3), "P0": 1, "Q": "s", "R": [[1, 0.3], [0.3, 2]], "d": random(2)}
    model |= {"transition": [0.8, 0.6], "prior": [0.3, 0.7], "parameters": {"s": 1}}
    if key == "time":
        modes["a"]["A"] = [[0, 1, 0], [0, 0, 1], [0, 0, -0.7]]
        modes["b"] |= {"A": [[0, 1, 0], [0, 0, "-s"], [0, "s", 0]], "dt": 0.3}
    if key == "states":
        modes["a"] = {"states": ["w", "u"], "A": random(2, 2), "H": random(2, 2)}
    new = {
        "time": {"time": "continuous", "dt": "s/2"},
        "G": {"G": random(3, 2)},
        "M": {"G": random(3, 2), "M": np.clip(2 * random(2, 2), -0.4, 0.4)},
        "states": {"states": ["u", "v", "w"]},
        "every": {"every": [3, 2]},
        "cycle": {"Q": {"cycle": ["s", 0, [1, 2, 3]]}},
        "schedule": {"schedule": [("b", 2), ("a", 3), ("b", 1)]},
        "u": {"u": ["s*(n % 3)", 1], "B": random(3, 2), "D": random(2, 2)},
        "operators": {"Q": "max(s, floor(n/2) % 3)*(1 + (n > 4))"},
    }
    return model | {"modes": modes} | new[key]


KEYS = ["time", "G", "M", "states", "every", "cycle", "schedule", "u", "operators"]
LINEAR = {
    "single": Kalman("a", R=3),
    "fixed": Kalman("b", gain=np.full((3, 2), 0.2)),
    "average": ss.Average(),
    "skf": ss.Switching(0.8),
}


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.slow
def test_the_simulator_agrees(key):
    filters = LINEAR | {"known": ss.KnownMode(), "linear": ss.BestLinear(), "imm": ss.IMM()}
    if key == "schedule":
        del filters["linear"]
    result = ss.compare(ss.SLDS(**arguments(key, 1)), filters, STEPS, runs=4000)
    assert result.agreement.agrees
    assert all(result[name].mean_mse > 0.97 * result["known"].mean_mse for name in filters)


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.slow
def test_generated_code_gives_the_same_numbers(key):
    model = ss.SLDS(**arguments(key, 2))
    changed = model.with_parameters({"s": 1.7})
    expected = ss.error_moments(changed, ss.Average(), STEPS).mse
    assert_allclose(ss.generate(model, ss.Average()).load().mse(STEPS, s=1.7), expected, rtol=1e-9)


@pytest.mark.parametrize("key", KEYS)
def test_two_equal_modes_reduce_to_their_own_kalman_filter(key, tmp_path):
    given = arguments(key, 3)
    given["modes"]["b"] = given["modes"]["a"] | {"Q": 1 + 1e-9}
    study = ss.reduce_modes(ss.SLDS(**given), STEPS, runs=10).study
    ss.save(study, tmp_path / "reduced.toml", ["a", "reduced"])
    result = ss.compare(ss.load(tmp_path / "reduced.toml"))
    assert_allclose(result["reduced"].mse, result["a"].mse, rtol=1e-7)
