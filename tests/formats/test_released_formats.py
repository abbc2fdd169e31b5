"""A file that a release read must give the same result in every later one."""

from pathlib import Path

import pytest

import symslds as ss

HERE = Path(__file__).parent


def test_a_model_file_of_format_1():
    result = ss.compare(ss.load(HERE / "model-1.toml"), runs=4000)
    exact = {name: found.mse[-1] for name, found in result.filters.items() if found.stderr is None}
    assert exact == pytest.approx(
        {
            "reduced": 1.240183579,
            "average": 2.271255269,
            "skf": 3.186824266,
            "known": 1.2958182,
            "linear": 1.800829668,
        }
    )
    assert (len(result.filters), result.agreement.agrees) == (9, True)


def test_a_claims_file_of_format_1():
    verdicts = [claim.verdict for claim in ss.verify(HERE / "claims-1.toml").claims.values()]
    assert verdicts == ["proved", "proved", "refuted"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "model-1-full.toml",
            {
                "reduced": 1.833866865,
                "euler": 1.870990498,
                "smoother": 1.701503368,
                "predictor": 3.293589881,
                "own": 2.206700715,
            },
        ),
        ("model-1-correlated.json", {"matched": 0.8384834164, "unaware": 0.8858933686}),
    ],
)
def test_the_other_keys_of_a_model_file_of_format_1(name, expected):
    result = ss.compare(ss.load(HERE / name))
    last = {name: found.mse[-1] for name, found in result.filters.items()}
    assert last == pytest.approx(expected)


def test_the_other_sections_of_a_claims_file_of_format_1():
    claims = ss.verify(HERE / "claims-1-full.toml").claims
    proved = dict.fromkeys(["spread", "solution", "picked", "cited", "pasted", "order"], "proved")
    assert {name: claim.verdict for name, claim in claims.items()} == proved | {"lost": "refuted"}
