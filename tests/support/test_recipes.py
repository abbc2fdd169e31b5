from pathlib import Path

import pytest

import symslds as ss
from symslds.support.recipes import RECIPES

MODEL = "steps = 5\nx0 = 0\nP0 = 1\nA = 1\nQ = 1\nH = 1\nR = 1\n"


def test_each_recipe_is_a_heading_of_the_page():
    page = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
    assert [line[3:] for line in page.splitlines() if line.startswith("## ")] == list(RECIPES)


@pytest.mark.parametrize(
    ("lines", "recipe"),
    [
        ("latency = 2", "A late sensor"),
        ("sensor_bias = 2", "An unmodelled bias"),
        ("transition_matrices = 1", "statsmodels or pykalman"),
        ('[filters.f]\nkind = "EKF"', "out of reach"),
        ('[filters.f]\nkind = "rts_smoother"', "Smoothing"),
        ('[filters.f]\nkind = "kalman"\ngate = 3', "out of reach"),
    ],
)
def test_a_refused_key_or_kind_points_to_its_recipe(tmp_path, lines, recipe):
    (path := tmp_path / "model.toml").write_text(MODEL + lines)
    with pytest.raises(ss.SymsldsError, match=f'{recipe}" in docs/recipes.md'):
        ss.load(path)


@pytest.mark.parametrize("reader", [ss.from_filterpy, ss.from_control, ss.steady_state])
def test_a_refused_object_names_its_library(reader):
    foreign = type("KalmanFilter", (), {"__module__": "pykalman.standard"})()
    with pytest.raises(ss.SymsldsError, match=r"got .*pykalman.*statsmodels or pykalman"):
        reader(foreign)
