import pytest

import symslds as ss
from symslds.api.simulate import simulate_together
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
