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
    assert len(result.plot_budget().axes[0].collections) == 4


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
