import pytest

import symslds as ss
from symslds.api.simulate import simulate_together
from symslds.filters.base import resolve
from symslds.filters.study import rates_source, resolve_named

RARE = [[1 - 1e-6, 1e-6], [0.5, 0.5]]


def doubts(result):
    return [note for note in result.notes if "cannot be trusted" in note]


def outages(stay, unit=1.0):
    return ss.SLDS(
        A=-1.25,
        Q=unit**2,
        R=2.5 * unit**2,
        modes={"received": {"H": 1}, "lost": {"H": 0}},
        x0=0,
        P0=unit**2,
        transition=[[0.3, 0.7], [1 - stay, stay]],
    )


@pytest.mark.parametrize(("seed", "unit"), [(0, 1), (1, 1e-15), (2, 1e15)])
def test_long_outages_of_an_unstable_plant_are_flagged(seed, unit):
    result = ss.simulate(outages(0.7, unit), ss.KnownMode(), 100, 2000, seed)
    assert "runs carry the mean" in doubts(result)[0]


def test_short_outages_are_not():
    assert not doubts(ss.simulate(outages(0.2), ss.KnownMode(), 100, 2000))


@pytest.mark.parametrize("spec", [ss.Kalman("usual"), ss.IMM(bank=["usual"])])
@pytest.mark.parametrize("prior", [None, [0.5, 0.5]])
@pytest.mark.parametrize("fault", [{"Q": 1e9}, {"d": 1e4}, {"A": 1e200}])
def test_a_costly_mode_that_is_never_drawn_is_flagged(fault, prior, spec):
    modes = {"usual": {}, "fault": fault}
    transition = RARE if prior is None else [RARE[0], [1, 0]]
    model = ss.SLDS(
        A=0.5, Q=1, H=1, R=1, x0=0, P0=1, modes=modes, transition=transition, prior=prior
    )
    result = ss.simulate(model, spec, 30, runs=1000)
    assert result.diverging or "the mode fault is too rare" in doubts(result)[0]


def test_a_rare_mode_that_costs_little_is_not():
    model = ss.SLDS(A=0.5, Q=[1, 100], H=1, R=1, x0=0, P0=1, transition=RARE)
    assert not doubts(ss.simulate(model, ss.Kalman(0), 30, runs=1000))


def test_an_untrusted_simulation_neither_confirms_nor_refutes():
    model = ss.SLDS(A=0.5, Q=[1, 1e9], H=1, R=1, x0=0, P0=1, transition=RARE)
    filters = {"tuned": ss.Kalman(0), "raw": ss.Kalman(0, gain=1)}
    both = ss.compare(model, filters, 20, runs=1000).agreement
    assert (both.agrees, both.unchecked) == (True, ("tuned",))
    assert str(both).startswith("The simulation cannot be trusted for tuned. ")
    assert "agree for the other filters" in str(both)
    alone = ss.compare(model, filters["tuned"], 20, runs=1000).agreement
    assert alone.agrees is None
    assert "agree" not in str(alone).lower()


@pytest.mark.parametrize(
    "example",
    ["air-traffic", "economy", "many-modes", "packet-loss", "paper", "sensor-fault", "sticky"],
)
def test_the_examples_are_not_flagged(example):
    study = ss.load(example)
    filters = {n: resolve_named(study, n) for n in study.filters if not rates_source(study, n)}
    simulation = simulate_together(study.model, filters, study.steps, 600, 0, reduce_variance=True)
    for results in (simulation.results, simulation.best.results):
        assert not any(result.notes for result in results.values())


def scalar(**keys):
    return ss.SLDS(**{"A": 0.9, "Q": 1, "H": 1, "R": 1, "x0": 0, "P0": 1, "transition": 0.9} | keys)


def imm(model, runs, seed, spec=None, **options):
    filters = {"f": resolve(model, spec or ss.IMM())}
    return simulate_together(model, filters, 10, runs, seed, reduce_variance=True, **options)


# The mean MSE over 10 steps, from 3 million runs. Its standard error is under a tenth of each bar.
@pytest.mark.parametrize(
    ("keys", "truth"),
    [
        ({"d": [0, 3]}, 1.5413),
        ({"d": [0, 10]}, 0.6533),
        ({"d": [0, 14]}, 0.6032),
        ({"d": [0, 64]}, 0.60278),
        ({"d": [0, 80], "Q": 100}, 1.56),
        ({"A": [0.9, 0.5], "P0": 1e8}, 0.61533),
    ],
)
def test_the_bar_of_an_imm_covers_the_truth_however_far_apart_the_modes_are(keys, truth):
    simulations = [imm(scalar(**keys), 1000, seed) for seed in range(12)]
    results = [each.results["f"] for s in simulations for each in (s, s.best)]
    assert all(abs(r.mean_mse - truth) < 3 * r.mean_stderr or doubts(r) for r in results)
    assert sum(not doubts(result) for result in results) >= 6


def test_a_member_that_is_far_off_widens_the_bar_no_more_than_one_within_reach():
    near, far = (imm(scalar(d=[0, d]), 2000, 0).best.results["f"] for d in (16, 1e4))
    assert far.mean_stderr == pytest.approx(near.mean_stderr, rel=0.2)


def test_a_difference_has_the_bar_of_what_was_not_drawn():
    result = ss.compare(scalar(d=[0, 14]), {"a": ss.IMM(), "b": ss.GPB(1)}, 10, runs=500)
    assert result.difference("a", "b").mean_stderr > 0.9 * result["a"].mean_stderr > 1e-3


def test_a_precision_is_met_by_a_bar_that_covers():
    result = imm(scalar(d=[0, 14]), 2000, 0, precision=0.001).best.results["f"]
    assert abs(result.mean_mse - 0.6032) / 3 < result.mean_stderr <= 0.001 * result.mean_mse


def test_a_precision_does_not_stop_at_a_result_that_cannot_be_trusted():
    model, spec = scalar(Q=[1, 1e6], transition=[1 - 2e-4, 0.5]), ss.Kalman(0, gain=0.9)
    assert doubts(imm(model, 200, 0, spec).results["f"])
    result = imm(model, 200, 0, spec, precision=0.5).best.results["f"]
    assert not doubts(result)
    assert (
        abs(result.mean_mse - ss.error_moments(model, spec, 10).mean_mse) < 3 * result.mean_stderr
    )


def test_a_vague_prior_that_outlives_the_runs_that_were_drawn_is_flagged():
    """All of the first n readings are lost with the probability 0.1^n, and 1e6 is then left."""
    model = scalar(H=[1, 0], P0=1e6, transition=[[0.9, 0.1], [0.9, 0.1]])
    assert all(doubts(ss.simulate(model, ss.KnownMode(), 30, 2000, seed)) for seed in range(5))


def test_a_rare_move_between_common_modes_is_flagged():
    """Only in `gain` does the error grow, and only `kick` leaves one to grow."""
    modes = {"calm": {}, "kick": {"Q": 1e6}, "gain": {"A": 1e4}}

    def model(p):
        moves = [[0.5, 0.25, 0.25], [1 - p, 0, p], [1, 0, 0]]
        return scalar(A=0, modes=modes, transition=moves, prior=[1, 0, 0])

    blind = ss.Kalman("calm", gain=0)
    assert "gain is too rare after kick" in doubts(ss.simulate(model(1e-6), blind, 8, 2000))[0]
    assert not doubts(ss.simulate(model(1e-12), blind, 8, 2000))


@pytest.mark.parametrize("gain", ["recursive", "path"])
def test_a_rare_error_of_a_detector_is_flagged_for_that_filter_alone(gain):
    filters = {name: ss.Switching(p, gain=gain) for name, p in [("errs", 1 - 1e-6), ("sure", 1)]}
    costly, cheap = (
        ss.compare(scalar(d=[0, d]), filters, 5, runs=1000).simulated for d in (1e4, 3)
    )
    assert "detector's picks" in doubts(costly["errs"])[0]
    assert not any(map(doubts, [costly["sure"], *cheap.values()]))
