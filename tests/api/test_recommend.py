import pytest

import symslds as ss

STICKY = ss.load("sticky").model
WALK = ss.SLDS(A=1, Q=1, H=1, R=1, x0=0, P0=9, parameters={"qf": 0.001})


def lossy(a, loss, observed):
    chain = [[1 - loss, loss]] * 2
    return ss.SLDS(A=a, Q=1, H=[1, 0], R=1, x0=0, P0=1, transition=chain, observed=observed)


def test_a_mistuned_filter_is_told_of_the_matched_one_and_of_tune():
    advice = ss.compare(WALK, {"my own": ss.Kalman(Q="qf")}, 20).recommendation
    matched = ss.error_moments(WALK, ss.Kalman(), 20).mean_mse
    assert (advice.filter, advice.better.kind) == ("my own", "kalman")
    assert advice.better.mse == pytest.approx(matched)
    assert advice.sentence.startswith("Use the Kalman filter for the true model")
    assert f"{advice.candidates['my own'].mse / matched:.3g} times" in advice.sentence
    assert "tune MODEL --filter 'my own' --free qf" in advice.sentence
    added = ss.compare(WALK, {"my own": ss.Kalman(Q="qf")}, 20, add="kalman").recommendation
    assert (added.filter, added.better) == ("kalman", None)
    assert added.sentence.endswith("No filter can do better.")


def test_a_filter_within_the_tolerance_of_the_floor_is_left_alone():
    advice = ss.compare(WALK, ss.Kalman(Q=1.2), 20).recommendation
    assert advice.better is None
    assert "tune" not in advice.sentence


def test_best_linear_is_offered_where_it_would_do_better():
    advice = ss.compare(STICKY, ss.Kalman("fast"), 10).recommendation
    exact = ss.error_moments(STICKY, ss.BestLinear(), 10).mean_mse
    assert (advice.better.kind, advice.better.mse) == ("best-linear", pytest.approx(exact))


def test_it_says_when_no_real_switching_filter_was_tried(cli):
    assert "--add imm" in ss.compare(ss.load("paper", steps=5)).recommendation.sentence
    out = cli("compare", "paper", "--steps", 5, "--add", "imm", "--precision", 0.01)[1]
    assert ("--add" in out, "imm " in out, "2,000 simulated runs" in out) == (False, True, True)


def test_a_kind_that_is_listed_is_not_added_again_and_a_name_is_not_taken():
    filters = {"mine": ss.Average(), "best-linear": ss.Kalman(0)}
    result = ss.compare(STICKY, filters, 2, add=["average", "best-linear"])
    assert list(result.filters) == ["mine", "best-linear", "best-linear 2"]
    with pytest.raises(ss.SymsldsError, match="expected one of imm"):
        ss.compare(STICKY, steps=2, add="kalman")


def test_a_linear_filter_is_not_charged_for_gains_that_can_be_stored():
    result = ss.compare(ss.load("economy"), ["best-linear", "imm"], 10, precision=0.003)
    advice = result.recommendation
    linear, imm = advice.candidates.values()
    assert (advice.filter, advice.best) == ("best-linear", "imm")
    assert linear.stored_operations < imm.stored_operations == imm.operations < linear.operations
    assert f"{linear.operations} ({linear.stored_operations})" in str(result)


def test_observed_modes_make_candidates_of_the_filters_that_need_them():
    filters = {"known": ss.KnownMode(), "told": ss.Switching(1), "unsure": ss.Switching(0.9)}
    assert ss.compare(lossy(0.9, 0.3, False), filters, 6).recommendation.filter is None
    advice = ss.compare(lossy(0.9, 0.3, True), filters, 6, tolerance=0).recommendation
    assert (list(advice.candidates), advice.filter) == (["known", "told"], "known")
    assert advice.sentence.endswith("No filter can do better.")
    alone = ss.compare(lossy(0.9, 0.3, True), ss.Average(), 6).recommendation
    known = ss.error_moments(lossy(0.9, 0.3, True), ss.KnownMode(), 6).mean_mse
    assert (alone.better.kind, alone.better.mse) == ("known-mode", pytest.approx(known, rel=2e-3))


def test_a_simulation_that_cannot_be_trusted_is_not_recommended_in_silence():
    advice = ss.compare(lossy(1.25, 0.7, False), ss.IMM(), 60, runs=500).recommendation
    assert not advice.candidates["imm"].trusted
    assert "simulation of imm cannot be trusted" in advice.sentence


def test_smoothers_and_predictors_are_not_ranked_and_a_filter_need_claim_nothing():
    own = ss.Equations(start={"xh": "x0"}, step="xh = xh + 0.62*(y - xh)", estimate="xh")
    filters = {"late": ss.Kalman(lag=2), "early": ss.Kalman(ahead=1), "own": own}
    result = ss.compare(WALK, filters, 30)
    assert result["late"].mean_mse < result.floor.lower[1:].mean()
    assert list(result.recommendation.candidates) == ["own"]
    assert result.to_json()["filters"]["own"]["claimed_mse"][-1] is None
    assert "late: not ranked, since it estimates the state 2 step(s) back" in str(result)
    assert "understates" not in str(result)


def test_advice_that_rests_on_a_vague_prior_says_so():
    modes = {"a": {"R": 1}, "b": {"R": 1e4}}
    tracker = {"A": [[1, 1], [0, 1]], "Q": [0, 1], "H": [1, 0], "x0": [0, 0], "transition": 0.9}
    vague, ordinary = (ss.SLDS(modes=modes, P0=P0, **tracker) for P0 in (1e12, 1))
    sentences = [str(ss.compare(m, ss.Average(), 20).recommendation) for m in (vague, ordinary)]
    assert ["--basis last" in sentence for sentence in sentences] == [True, False]
    assert "No filter can do better" not in sentences[0]
    with pytest.warns(ss.SymsldsWarning, match="mostly from the early steps"):
        ss.reduce_modes(vague, 20, runs=100)


def test_it_does_not_suggest_tuning_how_wrong_a_sensor_is():
    model = ss.SLDS(A=0.9, Q=1, H=1, R=1, x0=0, P0=1, parameters={"bias": 2, "gain": 1.2, "q": 9})
    result = ss.compare(model, {"f": ss.Kalman(d="bias", H="gain", Q="q")}, 20)
    assert "--filter f --free q`" in result.recommendation.sentence
