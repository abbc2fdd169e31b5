"""Known inputs, `sensors`, `driven_by`, `delay` and `dt`. The three witnesses draw them too."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symslds as ss

TRACK = {
    "time": "continuous",
    "dt": 0.05,
    "states": ["position", "speed"],
    "sensors": ["wheels", "camera"],
    "x0": [0, 2],
    "P0": 1,
    "A": [[0, 1], [0, 0]],
    "G": [[0], [1]],
    "Q": 1,
    "H": [[1, 0], [1, 0]],
    "R": {"diagonal": [0.25, 0.01]},
    "weights": {"position": 1},
}


def mse(model, spec, steps=8):
    return ss.error_moments(model, spec, steps).mse


# The figures in the next four tests come from writing every quantity out as a sum of noises.
def test_the_motor():
    result = ss.compare(ss.load("motor"))
    assert_allclose(result["weak"].mse[[9, 40]], [0.37325938289175853, 0.12379731799246985])
    assert_allclose(result["misled"].bias[[9, 40], 1], [-0.16021195480868133, -0.15563631952727874])
    assert not result["matched"].bias.any()


def test_the_gyro():
    result, limits = ss.compare(ss.load("gyro")), ss.steady_state(ss.load("gyro"))
    assert_allclose(result["kalman"].mse[200], 0.15149011414416225)
    assert_allclose(result["complementary"].mse[200], 0.3542582125381953)
    assert result.recommendation.filter == "kalman"
    assert_allclose(limits["kalman"].mse, 0.14975217336816435)
    assert limits["complementary"].bounded is False


def test_a_late_sensor_at_its_own_rate():
    model = ss.SLDS(**TRACK, every=[2, 5], delay=[0, 3])
    filters = ss.Kalman(), ss.Kalman(delay=0), ss.Kalman(sensors="wheels")
    expected = [0.018325328885726324, 0.16843481626922358, 0.07482886479204771]
    assert_allclose([mse(model, spec, 60)[60] for spec in filters], expected)
    costs = [
        each.operations for each in ss.compare(model, filters, 2).recommendation.candidates.values()
    ]
    assert costs[0] > costs[1] > costs[2]


def test_irregular_samples():
    keys = {key: TRACK[key] for key in ("time", "P0", "A", "G", "Q")}
    model = ss.SLDS(**keys, dt=[0.05, 0.15], x0=[0, 5], H=[[1, 0]], R=0.01, transition=0.5)
    assert_allclose(mse(model, ss.KnownMode())[8], 0.21208108877993784)
    for nominal in (ss.Kalman(dt=0.1), ss.Kalman(0, dt=0.1, time="discrete"), ss.Average(dt=0.1)):
        assert_allclose(mse(model, nominal)[8], 1.5709307739522491)
    with pytest.raises(ss.SymsldsError, match=r"dt: missing.*name the `mode`"):
        mse(model, ss.Kalman())


def test_the_plant_of_matlabs_kalman_example_goes_in_with_its_own_matrices():
    B = [-0.3832, 0.5919, 0.5191]
    A = "[1.1269 -0.494 0.1129; 1 0 0; 0 1 0]"
    model = ss.SLDS(A=A, B=B, G=B, H=[1, 0, 0], D=0, u="sin(n/5)", Q=2.3, R=1, x0=[0] * 3, P0=0)
    assert_allclose(ss.steady_state(model)["kalman"].mse, 3.3445421485651208)


def test_a_filter_for_one_sample_inherits_the_sampled_input_matrix():
    model = ss.load("motor").model
    expected = mse(model, ss.Kalman(u="n/4"))
    assert_allclose(mse(model, ss.Kalman(u="n/4", time="discrete")), expected, rtol=1e-12)
    assert_allclose(mse(model, ss.Kalman(u=0)), mse(model, ss.Kalman(B=0, D=0)), rtol=1e-12)


def test_lines_find_the_input_in_b_and_d():
    step = "xh = A*xh + b\nxh = xh + K*(y - H*xh - d)"
    own = {"B": [0, 1], "u": "n"}
    lines = ss.Equations({"xh": "x0"}, step, "xh", matrices={"K": [0.5, 0.2]}, **own)
    model = ss.load("motor").model
    assert_allclose(mse(model, lines), mse(model, ss.Kalman(gain=[0.5, 0.2], **own)))


@pytest.mark.parametrize("dt", [0.3, 1 / 7])
def test_an_inertial_filter_is_bounded_though_position_speed_and_bias_are_not(dt):
    """The position is far off and unknown too, which costs no digits."""
    model = ss.SLDS(
        time="continuous",
        dt=dt,
        states=["p", "v", "a", "bias"],
        sensors=["fix", "accelerometer"],
        x0=[1e7, 0, 0, 0],
        P0=[1e12, 1e4, 1, 1],
        A=[[0, 1, 0, 0], [0, 0, 0.3, 0], [0, 0, -1, 0], [0, 0, 0, 0]],
        Q=[0, 0, 1, 0.01],
        H=[[1, 0, 0, 0], [0, 0, 1, 1]],
        R=[4, 0.01],
        delay=[2, 0],
    )
    own = {"A": [[0, 1, 0], [0, 0, -0.3], [0, 0, 0]], "B": [0, 0.3, 0], "Q": [0, 0.01, 0.01]}
    spec = ss.Kalman(states=["p", "v", "bias"], driven_by="accelerometer", **own)
    limit = ss.steady_state(model, spec)["kalman"]
    assert limit.bounded
    assert_allclose(mse(model, spec, 1_400)[-1], limit.mse, rtol=1e-6)


def test_an_input_that_never_repeats_is_known_only_to_a_filter_that_knows_the_delay():
    keys = TRACK | {"A": [[0, 1], [0, -1]], "delay": [0, 2]}
    filters = {
        "aware": ss.Kalman(),
        "naive": ss.Kalman(delay=0),
        "one": ss.Kalman(sensors="wheels"),
    }
    driven = ss.steady_state(ss.SLDS(**keys, B=[0, 1], u="sin(n)"), filters)
    undriven = ss.steady_state(ss.SLDS(**keys), filters)
    assert all(driven[name].mse == pytest.approx(undriven[name].mse) for name in ("aware", "one"))
    assert np.isnan(driven["naive"].mse)


def test_some_sensors_of_a_diagonal_model_in_another_order():
    keys = {"A": [0.9, 2, 0.5], "Q": 1, "x0": [0, 0, 0], "P0": 1}
    model = ss.SLDS(**keys, H=1, R=1, sensors=["a", "b", "c"])
    spec, own = ss.Kalman(sensors=["c", "b"], R=[1, 2]), ss.Kalman(R=[1, 2])
    expected = mse(ss.SLDS(**keys, H=[[0, 0, 1], [0, 1, 0]], R=1), own, 200)[-1]
    assert_allclose(ss.error_moments(model, spec, 2000, covariance=False).mse[-1], expected)
    assert_allclose(ss.steady_state(model, spec)["kalman"].mse, expected)


def test_an_imm_that_uses_one_sensor_is_the_imm_of_a_model_with_that_one():
    keys = {"A": [0.9, -0.5], "Q": 1, "x0": 3, "P0": 1, "transition": [0.9, 0.8]}
    both = ss.SLDS(**keys, H=[[1], [2]], R=1, sensors=["a", "b"], delay=[3, 1])
    one = ss.compare(ss.SLDS(**keys, H=2, R=1, delay=1), ss.IMM(), 6, runs=4000)["imm"]
    other = ss.compare(both, ss.IMM(sensors="b"), 6, runs=4000)["imm"]
    assert abs(one.mean_mse - other.mean_mse) < 4 * np.hypot(one.mean_stderr, other.mean_stderr)


def test_the_floor_of_a_late_sensor_that_loses_packets():
    modes = {"ok": {"H": 1}, "lost": {"H": 0}}
    model = ss.SLDS(A=0.9, Q=1, R=1, x0=0, P0=1, modes=modes, transition=[0.9, 0.5], delay=2)
    result = ss.compare(model, ss.KnownMode(), 12)
    exact, limit = result["known-mode"].mse, ss.steady_state(model, ss.KnownMode())["known-mode"]
    assert (result.floor.lower <= exact * (1 + 1e-9)).all()
    assert (exact <= result.floor.upper * (1 + 1e-9)).all()
    assert_allclose(limit.mse, exact[-1], rtol=2e-3)
    assert limit.variance.shape == (1,)


def test_closed_forms_and_generated_code():
    study = ss.load("gyro")
    expected = ss.error_moments(study, "kalman").mse
    assert_allclose(ss.generate(study, "kalman").load().mse(200), expected, rtol=1e-9)
    assert ss.closed_form(study, "complementary", at=2).checked
    late = ss.SLDS(A="a", Q=1, H=1, R=1, x0=0, P0=1, delay=1, parameters={"a": 0.9})
    assert ss.closed_form(late, ss.Kalman(delay=0), steady=True).checked
    assert ss.closed_form(late, ss.Kalman(delay=0, ahead=2), steady=True).checked
    assert "late sensors" in str(ss.derive(late))


def test_the_keys_are_saved(tmp_path):
    model = ss.SLDS(
        **TRACK | {"dt": [0.05, 0.1], "weights": {"lead": "w", "speed": 1}},
        **{"transition": 0.7, "B": [[0], [1]], "u": {"cycle": [1, -1]}, "delay": [0, 2]},
        outputs={"lead": [1, "w"]},
        parameters={"w": 2},
    )
    filters = {
        "driven": ss.Kalman(1, driven_by=("wheels",), delay=1, weights={"speed": 3}),
        "average": ss.Average(sensors=["camera"], dt=0.07, u=0.5),
    }
    ss.save(model, tmp_path / "model.toml", filters, 5)
    loaded, result = ss.compare(ss.load(tmp_path / "model.toml")), ss.compare(model, filters, 5)
    assert loaded.to_json() == result.to_json()


DRIVEN = ss.Kalman(driven_by="wheels", B=[0, 1])


@pytest.mark.parametrize(
    ("keys", "spec", "words"),
    [
        ({"D": [1, 0]}, None, "D: .*give `u`"),
        ({"u": 1}, None, "u: nothing multiplies it"),
        ({"u": [1, 2, 3], "B": [0, 1]}, None, "B: expected a 2 x 3 .*per_step"),
        ({"sensors": ["a"]}, None, "sensors: .*each of the 2 row"),
        ({"delay": [0, 0.5]}, None, "delay: expected a whole number"),
        ({"delay": -1}, None, "delay: expected a whole number"),
        ({"delay": "L"}, None, "delay: .*cannot refer to a parameter"),
        ({"delay": 1}, ss.Kalman(gain=0.1), "gain: .*delay = 0"),
        ({"sensors": None}, ss.Kalman(sensors="a"), "sensors: name all the sensors"),
        ({"time": None, "dt": None}, ss.Kalman(dt=1), "dt: .*continuous"),
        ({"every": [2, 1]}, DRIVEN, "driven_by: .*every step"),
        ({}, ss.Kalman(u=1), "u: nothing multiplies it"),
        ({}, ss.Kalman(sensors="camra"), "did you mean 'camera'"),
        ({}, ss.Kalman(sensors="camera", R=[1, 1]), "R: expected a 1 x 1 .*updates with camera"),
        ({}, replace(DRIVEN, B=None), "B: missing"),
        ({}, replace(DRIVEN, u=1), "u: the readings"),
        ({}, replace(DRIVEN, ahead=1), "ahead: .*still to come"),
        ({}, replace(DRIVEN, sensors="wheels"), "sensors: .*cannot also"),
        ({}, ss.IMM(bank=[DRIVEN]), "driven_by: a bank's member"),
        ({}, ss.IMM(bank=[ss.Kalman(delay=1)]), "delay: belongs to the whole"),
        ({}, ss.Equations({"xh": "x0"}, "xh = y", "xh", delay=1), "delay: the lines"),
    ],
)
def test_what_is_wrong_is_named(keys, spec, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.compare(ss.SLDS(**TRACK | keys), spec, 2)
