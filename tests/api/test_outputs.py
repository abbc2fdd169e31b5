"""`outputs`, `weights` by name, and the ranking of filters that estimate different states."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symslds as ss

# The fix has a slow error, which the reduced filter takes for white noise.
DRIFT = {
    "states": ["position", "speed", "drift"],
    "x0": [0, 1, 0],
    "P0": [10, 1, 9],
    "A": [[1, 1, 0], [0, 1, 0], [0, 0, 0.98]],
    "Q": [0, 0.04, 0.35],
    "H": [[1, 0, 1], [0, 1, 0]],
    "R": [0.25, 4],
    "outputs": {"lead": [1, 5, 0], "fix": [1, 0, 1]},
}
REDUCED = ss.Kalman(states=["position", "speed"], Q=[0, 0.25], R=[10.5, 4])
STEP = "xh = A*xh\nP = A*P*A' + Q\nK = P*H'*inv(H*P*H' + R)\nxh = xh + K*(y - H*xh)\nP = P - K*H*P"
LINES = ss.Equations({"xh": "x0", "P": "P0"}, STEP, "xh", "P")


@pytest.mark.slow
def test_each_filter_has_the_outputs_that_it_has_the_states_for():
    model, filters = ss.SLDS(**DRIFT), {"reduced": REDUCED, "full": ss.Kalman(), "lines": LINES}
    result = ss.compare(model, filters, 4, runs=500)
    (lead,) = ss.compare(model, REDUCED, 50)["kalman"].outputs.values()
    # From writing every quantity out as a sum of noises.
    assert_allclose(lead.rms[[3, 50]], [5.412568168652073, 4.478077157516215])
    assert_allclose(lead.claimed_rms[[3, 50]], [5.537703343353621, 5.239419864095211])
    assert result["reduced"].bias.shape == (5, 2)
    assert result.agreement.agrees
    assert result.agreement.comparisons == 2 * 3 * 5
    limits = ss.steady_state(model, filters)
    for found in (result, limits):
        printed = found.to_json()["filters"]
        for key in ("rms", "claimed_rms"):
            assert_allclose(*(printed[name]["outputs"]["fix"][key] for name in ("lines", "full")))
        assert "lead" in str(found)
    assert_allclose(limits["reduced"].outputs["lead"].rms, lead.rms[50], rtol=1e-3)


def test_a_sum_that_is_well_known_keeps_its_digits_beside_vague_parts():
    keys = {"A": 1, "Q": 0, "H": [1, 1], "R": 1e-6, "x0": [0, 0], "P0": 1e12}
    result = ss.compare(ss.SLDS(**keys, outputs={"total": [1, 1]}), steps=9)
    rms = result["kalman"].outputs["total"].rms
    assert_allclose(rms[1:] ** 2, 1e-6 / np.arange(1, 10), rtol=1e-6)
    assert "total" in str(result)


@pytest.mark.parametrize("spec", [REDUCED, replace(REDUCED, lag=1), ss.Kalman(ahead=1), LINES])
def test_an_output_can_have_a_weight(spec):
    plain = ss.error_moments(ss.SLDS(**DRIFT), spec, 6)
    lead = np.array(DRIFT["outputs"]["lead"])[: plain.bias.shape[1]]
    expected = 2 * (plain.cov @ lead @ lead + (plain.bias @ lead) ** 2)
    expected += 3 * (plain.variance + plain.bias**2)[:, 1]
    model = ss.SLDS(**DRIFT, weights={"lead": 2, "speed": 3})
    assert_allclose(ss.error_moments(model, spec, 6).mse, expected)
    assert_allclose(ss.generate(model, spec).load().mse(6), expected)


def test_weights_by_name_beside_the_forms_of_a_matrix():
    keys = {"A": 0.5, "Q": [1, 2], "H": 1, "R": 1, "x0": 0, "P0": 1, "states": ["trend", "cycle"]}
    named, diagonal, listed = (
        ss.error_moments(ss.SLDS(**keys, weights=weights), steps=3).mse
        for weights in ({"cycle": 2}, {"diagonal": [0, 2]}, [0, 2])
    )
    assert named.tolist() == diagonal.tolist() == listed.tolist()


@pytest.mark.parametrize("runs", [None, 200])
def test_filters_are_ranked_and_drawn_on_the_states_that_they_share(runs):
    model = ss.SLDS(**DRIFT | {"outputs": None})
    result = ss.compare(model, {"reduced": REDUCED, "full": ss.Kalman()}, 50, runs=runs)
    shared = ss.error_moments(model, ss.Kalman(weights=[1, 1, 0]), 50)
    assert result["reduced"].mean_mse < result["full"].mean_mse
    assert result.recommendation.filter == "full"
    assert_allclose(result.recommendation.candidates["full"].mse, shared.mean_mse)
    assert "all estimate: position, speed." in str(result)
    assert "No filter can do better" in result.recommendation.sentence
    assert "not ranked" not in str(result)
    ax = result.plot()
    (line,) = (line for line in ax.lines if line.get_label().startswith("full"))
    assert_allclose(line.get_ydata(), shared.mse[1:])
    assert ax.get_ylabel() == "MSE of position, speed"


def test_a_filter_with_none_of_the_weighted_states_is_not_ranked():
    model = ss.SLDS(**DRIFT | {"outputs": None}, weights={"drift": 1})
    result = ss.compare(model, {"reduced": REDUCED, "full": ss.Kalman()}, 5)
    assert list(result.recommendation.candidates) == ["full"]
    assert "reduced: not ranked" in str(result)


@pytest.mark.parametrize(
    ("keys", "spec", "words"),
    [
        ({"outputs": [1, 5, 0]}, None, "outputs: expected a table"),
        ({"outputs": {"speed": [0, 1, 0]}}, None, "outputs: .*no state has"),
        ({"outputs": {"lead": [1, 5]}}, None, r"outputs\.lead: expected a 1 x 3"),
        ({"outputs": {"lead": [1, "n", 0]}}, None, r"outputs\.lead: cannot depend on the step"),
        ({"weights": {"sped": 1}}, None, "did you mean 'speed'"),
        ({"weights": {"speed": -1}}, None, r"weights\.speed: .*0 or more"),
        ({}, replace(REDUCED, weights={"fix": 1}), "weights: unknown state or output 'fix'"),
    ],
)
def test_what_is_wrong_is_named(keys, spec, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.compare(ss.SLDS(**DRIFT | keys), spec, 2)
