import json
import tomllib

import pytest

import symslds as ss

TABLES = [
    "[Parameters]\nq = 2 # true\nqf = '1/4' # assumed\n",
    "parameters = { q = 2, qf = 0.25 } # assumed\n",
    "parameters.q = 2\nweights = 1\nparameters.qf = 0.25 # assumed\n",
]
MODEL = "# A random walk.\nx0 = [0]\nP0 = 1\nA = 1\nQ = 'q'\nH = 1\nR = 1\n{}"
MODEL += "[filters.mine]\nkind = 'kalman'\nQ = 'qf'\n[filters.other]\nkind = 'kalman'\n"


@pytest.mark.parametrize("table", TABLES)
def test_the_tuned_file_keeps_its_comments_and_gives_the_mse_shown(cli, file, tmp_path, table):
    text = MODEL.format(table)
    path = file(text.replace("\n", "\r\n").encode("utf-16"))
    options = "--free qf=0.1:10 --set q=3 --steps 3 -o tuned.toml --json"
    status, out, _ = cli("tune", path, *options.split())
    result = json.loads(out)
    assert (status, result["filter"], result["method"]) == (0, "mine", "exact")
    assert result["parameters"]["qf"] == pytest.approx(3, rel=1e-3)
    assert result["mse"] < result["mse_before"]
    assert ss.error_moments(ss.load("tuned.toml"), "mine").mean_mse == pytest.approx(result["mse"])
    assert (tmp_path / "tuned.toml").read_text("utf-16").count("#") == text.count("#")


@pytest.mark.parametrize(
    ("encoding", "end", "comment"),
    [
        ("utf-8-sig", "\r\n", "1\xa0m"),
        ("utf-16-be", "\n", "é"),
        ("shift-jis", "\r\n", "あ、雑音"),
        ("cp1251", "\r", "шум"),
    ],
)
def test_only_the_bytes_of_the_values_change(cli, file, tmp_path, encoding, end, comment):
    def written(q, qf, steps):
        table = f"parameters = {{ q = {q},\tqf = {qf} }} # {comment}\n{steps}"
        return f"# {comment}\n{MODEL.format(table)}".replace("\n", end).encode(encoding)

    options = "--free qf=4:5 --set q=0.25 --steps 1 -o tuned.toml"
    assert cli("tune", file(written(2, 4.5, "steps = 9\n")), *options.split())[0] == 0
    assert (tmp_path / "tuned.toml").read_bytes() == written(0.25, 4.0, "steps = 1\n")


def test_a_json_model_is_written_as_toml(cli, file):
    path = file(json.dumps(tomllib.loads(MODEL.format(TABLES[1]))), "model.json")
    options = "--free qf --steps 2 --worst-over q=1:4:2:log -o tuned.toml"
    assert "The worst case is q = 4." in cli("tune", path, *options.split())[1]
    assert ss.load("tuned.toml").model.parameters == pytest.approx({"q": 2, "qf": 4}, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--free q", "the true system uses 'q'"),
        ("--free p=1", "NAME=LO:HI"),
        ("--free p=0:x", "free.p"),
        ("--free p --free p", "twice"),
        ("--free p --worst-over q=1:2", "--worst-over: expected LO:HI:COUNT"),
        ("--free p -o tuned.json", "written as TOML"),
        ("--free p --filter kf1", "does not use 'p'"),
    ],
)
def test_bad_input(cli, tmp_path, options, words):
    status, out, err = cli("tune", "paper", *options.split())
    assert (status, out, err.count("\n"), list(tmp_path.iterdir())) == (2, "", 1, [])
    assert words in err
