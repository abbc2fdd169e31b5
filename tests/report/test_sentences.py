import json
import tomllib

import pytest

import symslds as ss

SLOW_ERROR = """
steps = 50
states = ["position", "speed", "drift"]
sensors = ["fix", "log"]
x0 = [0, 1, 0]
P0 = [10, 1, 9]
A = [[1, 1, 0], [0, 1, 0], [0, 0, 0.98]]
Q = [0, 0.04, 0.35]
H = [[1, 0, 1], [0, 1, 0]]
R = [0.25, 4]
filters.f = { kind = "kalman", states = ["position", "speed"], Q = [0, 0.25], R = [10.5, 4] }
"""


def words(result):
    return " ".join(str(result).split())


def test_a_small_nis_beside_an_understated_error_is_pointed_out(cli, file):
    _, out, _ = cli("compare", file(SLOW_ERROR), "--consistency", "--budget", "--plot", "a.svg")
    assert "fires too seldom. Yet its error is larger than it claims" in words(out)
    assert "position 79% drift (process), 13% drift (initial), 7% log (measurement)" in words(out)


def test_what_a_filter_lacks_is_null(cli):
    _, out, _ = cli("compare", "sticky", "--steps", 3, "--consistency", "--json", "--runs", 50)
    for found in json.loads(out)["filters"].values():
        assert (found["nis"] is None) == (found["method"] != "exact")


def test_steady_opens_with_the_error_and_its_gain_can_be_pasted():
    model = ss.SLDS(A=[[1, 1], [0, 1]], Q=[0, 1], H=[1, 0], R=1, x0=[0, 0], P0=1)
    lines = str(steady := ss.steady_state(model)).splitlines()
    assert lines[0] == "Error in the long run"
    assert any(line.startswith("x2 ") for line in lines)
    pasted = tomllib.loads(next(line for line in lines if line.startswith("gain =")))
    again = ss.steady_state(model, {"f": ss.Kalman(**pasted)})["f"]
    assert again.mse == pytest.approx(steady["kalman"].mse, 1e-10)


@pytest.mark.parametrize(
    ("own", "when"),
    [({"x0": 30, "R": 1.5}, "(at steps 0 to 5)"), ({"R": 0.1}, "(from step 1 on)")],
)
def test_understatement_says_when(own, when):
    model = ss.SLDS(A=1, Q=1, H=1, R=1, x0=0, P0=1)
    assert f"for: f {when}." in words(ss.compare(model, {"f": ss.Kalman(**own)}, 20))
