import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symslds as ss
from symslds.api.agreement import agreement

STICKY = ss.load("sticky").model
SPECS = {
    "slow": ss.Kalman("slow"),
    "imm": ss.IMM(),
    "gpb2": ss.GPB(2),
    "told": ss.KnownMode(),
    "skf": ss.Switching(1),
}


def test_a_model_with_no_filters_gets_a_full_answer():
    result = ss.compare(STICKY, steps=10)
    methods = {name: found.method for name, found in result.filters.items()}
    assert methods == dict.fromkeys(["slow", "fast", "average", "best-linear"], "exact") | {
        "known-mode": "enumerated",
        "imm": "simulated",
    }
    assert result["imm"].count == 20_000
    assert result["best-linear"].mse[10] == pytest.approx(0.02497749766229957)
    assert result["imm"].mse[5] == pytest.approx(0.02318, rel=0.02)
    assert result.recommendation.filter == "imm"


@pytest.mark.parametrize(
    ("options", "choice"), [({}, "imm"), ({"basis": "last"}, "slow"), ({"tolerance": 0.5}, "slow")]
)
@pytest.mark.slow
def test_the_cheapest_runnable_filter_within_the_tolerance(options, choice):
    advice = ss.compare(STICKY, SPECS, 40, runs=8000, **options).recommendation
    assert advice.filter == choice
    assert list(advice.candidates) == ["slow", "imm", "gpb2"]
    assert sorted(advice.candidates, key=lambda name: advice.candidates[name].operations) == [
        "slow",
        "imm",
        "gpb2",
    ]
    assert ("last step" in advice.sentence) == (options.get("basis") == "last")


def test_the_promise_about_the_floor_is_kept():
    result = ss.compare(STICKY, {"slow": ss.Kalman(0), "told": ss.KnownMode()}, 12)
    best_gain = 1 - result["told"].mean_mse / result["slow"].mean_mse
    assert best_gain <= result.recommendation.candidates["slow"].improvable < best_gain + 0.002


def test_it_says_when_the_difference_is_noise():
    advice = ss.compare(
        STICKY, {k: SPECS[k] for k in ("imm", "gpb2")}, 5, runs=100, tolerance=0
    ).recommendation
    assert advice.within_noise
    assert "within the noise" in advice.sentence
    assert not ss.compare(
        STICKY, {k: SPECS[k] for k in ("slow", "imm")}, 5
    ).recommendation.within_noise


def test_what_cannot_be_run_or_ranked_is_never_recommended():
    specs = [ss.KnownMode(), ss.Switching(1), ss.Kalman(0, weights=[1, 0, 0, 0])]
    assert ss.compare(STICKY, specs, 5).recommendation.filter is None


def test_measured_rates_feed_the_papers_formula():
    result = ss.compare(ss.load("sticky"), steps=5)
    rates = result["imm"].confusion
    assert np.isnan(rates[0]).all()
    assert_allclose(rates[1:].sum(axis=2), 1)
    by_hand = ss.error_moments(STICKY, ss.Switching({"per_step": rates[1:]}), 5)
    assert_allclose(result["formula"].mse, by_hand.mse)
    assert result["formula"].method == "sampled"
    assert 0 < result["formula"].stderr[5] < 5e-4
    assert result["formula"].mse[5] > 1.3 * result["imm"].mse[5]


def test_a_wrong_prediction_disagrees():
    result = ss.compare(ss.load("paper"), steps=10, runs=20_000)
    assert (result.agreement.agrees, result.agreement.comparisons) == (True, 44)
    wrong = replace(result["skf"], mse=result["skf"].mse * np.where(np.arange(11) == 7, 1.05, 1))
    found = agreement(result.filters | {"skf": wrong}, result.simulated)
    assert (found.agrees, found.filter, found.step) == (False, "skf", 7)


def test_results_show_in_a_notebook_with_names_as_text():
    study = ss.Study(STICKY, {"<b>$x$": ss.Kalman(0)}, 3)
    for result in (ss.compare(study), ss.steady_state(study), ss.sweep(study, {"q": [1, 2]})):
        assert "&lt;b&gt;<span>$</span>x" in result._repr_html_()
        assert "<b>$x$" in repr(result)
    assert ss.derive()._repr_latex_().startswith("$$\\begin{aligned}")


def test_a_plot_has_lines_for_predictions_and_bars_for_simulation():
    study = ss.Study(STICKY, {"_$a^": ss.Kalman(0), "imm": ss.IMM()}, 6)
    result = ss.compare(study, runs=200, budget=True)
    ax = result.plot()
    ax.figure.canvas.draw()
    assert_allclose(ax.lines[0].get_ydata(), result["_$a^"].mse[1:])
    assert len(ax.containers) == 2
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        r" _\$a^ (exact)",
        "imm (simulated)",
    ]
    stack = result.plot_budget().axes[0]
    top = stack.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((result["_$a^"].bias ** 2 + result["_$a^"].variance)[1:, 0].max())


@pytest.mark.parametrize(
    ("size", "steps", "options", "words"),
    [
        (50_000, 10**6, {}, "GiB of memory"),
        (3000, 2, {"runs": 10}, "limit of 2,000"),
        (500, 10**4, {"covariance": True}, "leave out the full covariance"),
        (1, 5, {"runs": 1}, "runs: expected a whole number, 2 or more"),
        (1, 5, {"tolerance": 5}, "0.05 for 5%"),
        (1, None, {}, "steps: missing"),
    ],
)
def test_limits(size, steps, options, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.compare(ss.SLDS(A=1, Q=1, H=1, R=1, x0=np.zeros(size), P0=1), steps=steps, **options)


def test_an_imm_gets_the_less_noisy_estimate_and_the_witness_stays_plain():
    result = ss.compare(STICKY, {k: SPECS[k] for k in ("imm", "gpb2")}, 10, runs=2000)
    assert_allclose(result.simulated["imm"].mse, ss.simulate(STICKY, ss.IMM(), 10, 2000).mse)
    assert (result["imm"].stderr <= result.simulated["imm"].stderr / 3).all()
    assert_allclose(result.difference("imm", "gpb2").mse, result["imm"].mse - result["gpb2"].mse)


def test_precision_is_reached_with_or_without_an_imm():
    imm = ss.compare(STICKY, ss.IMM(), 4, precision=0.001)["imm"]
    linear = ss.compare(STICKY, ss.Average(), 4, precision=0.005).simulated["average"]
    full = ss.reduce_modes(STICKY, 4, runs=50, precision=0.003).score["full"]
    for result, precision in ((imm, 0.001), (linear, 0.005), (full, 0.003)):
        assert 0.7 * precision < result.mean_stderr / result.mean_mse <= precision


NAMED = """
steps = 3
states = ["=x", "v"]
x0 = [0, 1]
P0 = 1
A = [[1, 1], [0, 0.9]]
Q = 1
H = [1, 0]
R = 1
filters.both = { kind = "kalman", Q = 2 }
filters.one = { kind = "kalman", states = ["=x"] }
"""


def test_named_states_reach_json_csv_and_plots(cli, file, tmp_path):
    path = file(NAMED)
    result = ss.compare(ss.load(path))
    true = np.sqrt(result["both"].bias ** 2 + result["both"].variance)
    out = cli("compare", path, "--json", "--csv", "out.csv", "--plot", "out.svg")[1]
    both, one = json.loads(out)["filters"].values()
    assert (both["states"], one["states"]) == (["=x", "v"], ["=x"])
    assert_allclose(both["rms"], true)
    assert_allclose(np.square(both["claimed_rms"]), both["claimed_variance"])
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert (float(rows[3]["rms v"]), rows[7]["rms v"]) == (pytest.approx(true[3, 1]), "")
    assert "RMS error" in (tmp_path / "out.svg").read_text()
    assert cli("steady", path, "--plot", "limits.svg")[0] == 0
    assert "steady-state RMS error" in (tmp_path / "limits.svg").read_text()
    assert result.plot_states().legends[0].get_texts()[0].get_text() == "both (exact)"
