import csv
import json
import os
import re
import signal
import subprocess
import sys

import pytest
import sympy

import symslds as ss

COMMAND = [sys.executable, "-m", "symslds"]
CLAIMS = '[matrices]\nA = ["z", "z"]\n[claims]\nc = "A\'\' == A"\n'


def parsed(outcome):
    status, out, err = outcome
    assert (status, err) == (0, "")
    document = json.loads(out, parse_constant=pytest.fail)
    assert document["format"] == 1
    return document


def test_compare(cli, tmp_path):
    found = parsed(
        cli(
            "compare",
            "paper",
            "--steps",
            3,
            "--set",
            "p=1/2",
            "--runs",
            500,
            "--budget",
            "--json",
            "--csv",
            "out.csv",
            "--plot",
            "out.png",
        )
    )
    skf, expected = (
        found["filters"]["skf"],
        ss.error_moments(ss.load("paper").model, ss.Switching(0.5), 3),
    )
    assert skf["mse"] == pytest.approx(expected.mse)
    assert (
        skf["method"],
        len(skf["bias"][3]),
        len(skf["variance"]),
        len(skf["simulated"]["stderr"]),
    ) == ("exact", 4, 4, 4)
    assert "stderr" not in skf
    assert found["recommendation"]["filter"] == "average"
    last = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))[-1]
    assert (last["filter"], float(last["mse"]), float(last["simulated_mse"])) == (
        "skf",
        skf["mse"][3],
        skf["simulated"]["mse"][3],
    )
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_steady(cli):
    found = parsed(cli("steady", "air-traffic", "--json", "--budget", "--plot", "out.svg"))
    assert found["state_radius"] == pytest.approx(1)
    assert [(f["bounded"], f["mse"]) for f in found["filters"].values()][1:3] == [
        (False, None),
        (None, None),
    ]


def test_derive_gives_formulas_that_sympy_reads(cli):
    found = parsed(
        cli("derive", "paper", "--filter", "kf1", "--steady", "--set", "a1=0.9", "--json")
    )
    values = {"a2": 0.46, "q": 0.01, "r": 0.01}
    for name, text in found["definitions"]:
        values[name] = sympy.sympify(text, values)
    assert float(sympy.sympify(found["mse"], values)) == pytest.approx(0.024120833394584)
    assert [sympy.sympify(condition, values) for condition in found["conditions"]] == [True, True]
    assert cli("derive", "--latex")[1].startswith("\\documentclass")


def test_verify_exits_with_1_for_a_refuted_claim(cli, file):
    assert parsed(cli("verify", file(CLAIMS), "--json"))["claims"]["c"]["verdict"] == "proved"
    status, out, _ = cli("verify", file(CLAIMS.replace("''", "'")))
    assert status == 1
    assert "hold for scalars" in out


def test_generate_sweep_and_reduce_write_their_files(cli, tmp_path):
    assert parsed(cli("generate", "paper", "-o", "my-skf.c", "--json"))["files"] == [
        "my-skf.c",
        "my_skf.h",
    ]
    grid = parsed(
        cli(
            "sweep",
            "paper",
            "--vary",
            "p=0:1:3",
            "--vary",
            "q=0.01:1:3:log",
            "--csv",
            "grid.csv",
            "--plot",
            "map.pdf",
            "--json",
        )
    )
    rows = list(csv.DictReader((tmp_path / "grid.csv").read_text().splitlines()))
    assert (len(rows), float(rows[7]["p"]), float(rows[7]["q"])) == (9, 1, pytest.approx(0.1))
    assert float(rows[7]["skf mse (exact)"]) == grid["filters"]["skf"]["mse"][2][1]
    assert parsed(
        cli(
            "reduce",
            "paper",
            "--threshold",
            0.5,
            "-o",
            "less.toml",
            "--plot",
            "graph.png",
            "--json",
        )
    )["groups"] == [["slow", "fast"]]
    assert "reduced" in ss.load("less.toml").filters


def test_example_prints_a_file_that_loads(cli, file):
    assert "air-traffic" in cli("example")[1]
    assert list(ss.load(file(cli("example", "paper")[1])).filters) == [
        "kf1",
        "kf2",
        "average",
        "skf",
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("compare nothing.toml", "nothing.toml: cannot read"),
        ("compare paper.toml", "did you mean the example 'paper'"),
        ("compare paper --csv a.png --plot a.png", "two outputs"),
        ("compare m.toml --csv m.toml", "it is the model file"),
        ("compare paper --steps 1e6 --runs 1e9", "would take days"),
        ("generate paper --target c -o skf.py", "writes a .c file"),
        ("compare .", "cannot read"),
        ("compare paper --set pp=1", "did you mean 'p'"),
        ("compare paper --set p", "NAME=VALUE"),
        ("compare paper --set p=2", "paper: filters.skf.detection: expected a probability"),
        ("compare paper --steps 0", "steps: expected a whole number"),
        ("compare paper --seed -1", "seed"),
        ("compare paper --plot out.txt", "ends in .png"),
        ("compare paper --csv no/out.csv", "folder does not exist"),
        ("compare paper --method enumerated", "too many to enumerate"),
        ("sweep paper --vary p=0:1", "LO:HI:COUNT"),
        ("generate paper --target cpp", "did you mean 'c'|expected one of"),
        ("generate sticky --filter imm", "kalman, average and switching"),
        ("derive --steady", "need a model"),
        ("derive paper --at x", "at: expected a whole number"),
        ("example papr", "did you mean 'paper'"),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, tmp_path, arguments, words):
    status, out, err = cli(*arguments.split())
    assert (status, out, err.count("\n"), list(tmp_path.iterdir())) == (2, "", 1, [])
    assert any(word in err for word in words.split("|"))


def test_names_stay_text_in_the_terminal_and_in_csv(cli, file, tmp_path):
    path = file(ss.example("paper").replace("filters.kf1", 'filters."=[/bold]\\u001b[2J:x:"'))
    status, out, _ = cli("compare", path, "--csv", "out.csv")
    assert (status, "\x1b" in out, r"=[/bold]\x1b[2J:x:" in out) == (0, False, True)
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("'=[/bold]")


def test_a_narrow_terminal_splits_a_table_and_no_number(cli, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "50")
    out = cli("compare", "paper", "--runs", 100)[1]
    assert len(re.findall(r"\d ± \d", out)) == 8
    assert max(len(re.sub(r"\x1b.*?m", "", line)) for line in out.splitlines()) <= 50


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = cli("compare", "paper", "--plot", "out.png")
    assert status == 2
    assert "'plot' extra" in err


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_a_closed_pipe_ends_it_quietly():
    with subprocess.Popen(
        [*COMMAND, "compare", "paper", "--steps", "500", "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        process.stdout.read(1)
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", -signal.SIGPIPE)


@pytest.mark.skipif(os.name != "posix", reason="signals")
@pytest.mark.slow
def test_ctrl_c_ends_a_long_simulation_whose_progress_shows():
    import pty

    ours, theirs = pty.openpty()
    options = {
        "stderr": theirs,
        "env": os.environ | {"TERM": "xterm"},
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with subprocess.Popen(
        [*COMMAND, "compare", "paper", "--runs", "20000000"], **options
    ) as process:
        os.close(theirs)
        shown = b""
        while b"simulating" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    os.close(ours)


@pytest.mark.parametrize(("stem", "legal"), [("my-filter", "my_filter"), ("2d", "model_2d")])
def test_a_matlab_file_that_could_not_be_called_is_refused(cli, tmp_path, stem, legal):
    status, _, err = cli("generate", "paper", "--filter", "kf1", "-o", f"{stem}.m")
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert f"name it {legal}.m" in err
