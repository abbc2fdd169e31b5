"""A filter given as equations. Its lines are run as written; their derived form is never read.

The lines are affine in the data. So at each step they are run on a few probes, one for each entry
of y and of the data that they carry, and that gives the map which they apply to every run.

People write P = (I - K H) P, which loses every digit to a vague prior in doubles. What is to be
checked is the error of the lines as mathematics, so they are run in decimals where that is quick.
"""

import decimal
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symslds.model.numeric import NumericFilter, at
from symslds.simulation.arrays import join, select, selected_times, thresholds
from symslds.simulation.lines import PassOverLines
from symslds.simulation.running import FilterOutput, RunningFilter, detected
from symslds.simulation.stacked import scored_entries
from symslds.simulation.truth import SampledStep
from symslds.support import limits
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import Array

_DECIMALS = decimal.Context(prec=80, traps=[], Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)
# About ten seconds' worth.
_MOST_DECIMAL_OPERATIONS = 5e7
# A probe is so large that, in doubles, the offsets of the lines take none of its digits.
_PROBE = 2.0**100


class _Series(NamedTuple):
    """For each member, [s_n; estimate_n] = slope [s_{n-1}; y_n] + offset, where s is the data."""

    slope: Array
    offset: Array
    claimed: Array | None
    rates: Array


class EquationsFilter(RunningFilter):
    """Its state is the data that the lines carry, and is stepped with the detected member."""

    def __init__(self, estimator: NumericFilter, steps: int, lag: int) -> None:
        members, m = estimator.members.count, estimator.members.matrices.H.shape[-2]
        k = len(estimator.weights)
        passes = _passes(estimator, steps)
        first, claimed = next(passes)
        s, estimate = first[0, 0, :-k], first[0, 0, -k:]
        self.start, self.lag, self.size = s, lag, len(s)
        self.first = FilterOutput(estimate, None if claimed is None else claimed.mean(axis=0))
        self.numbers = len(s) + max(k, m)
        self.operations = min(members, 3) * self.numbers * (len(s) + k)
        limits.check_memory(
            steps * members * self.numbers**2, "a filter's gains", "use fewer steps"
        )

        outputs, claims = zip(*passes, strict=True)
        probed = _series(outputs)[..., 0]
        # An estimate that ignores the data has had no need of the probes.
        probed = probed + np.zeros((1 + len(s) + m, 1))
        offset = probed[:, :, 0]
        self.series = _Series(
            slope=((probed[:, :, 1:] - offset[:, :, None]) / _PROBE).mT[..., None],
            offset=offset[..., None],
            claimed=None if claimed is None else _series(claims),
            rates=thresholds(estimator.detection if members > 1 else np.ones((1, 1, 1))),
        )

    def step(self, state: Array, now: _Series, sample: SampledStep) -> tuple[Array, FilterOutput]:
        pick = detected(now.rates, sample)
        data = join([state, sample.y], -2)
        both = selected_times(now.slope, pick, data) + select(now.offset, pick)
        claimed = None if now.claimed is None else select(now.claimed, pick)
        return both[: self.size], FilterOutput(both[self.size :], claimed)


def _passes(estimator: NumericFilter, steps: int) -> Iterator[tuple[Array, Array | None]]:
    """At steps 0..N: [s; estimate] (member, probe, row, 1), and the variances that are claimed.

    Probe 0 is all zeros. The start has no other.
    """
    assert estimator.lines
    lines, model = estimator.lines.written, estimator.members.matrices
    data = [lines.carried[name] for name in estimator.lines.data]
    series = {"x0": estimator.x0[None], "P0": estimator.P0[None]}
    # The other inputs are formulas that the engine's lowering has picked out.
    series |= {name: M for name, M in estimator.inputs.items() if name in lines.given}
    series = {name: M[:, None] for name, M in series.items()} | model._asdict()
    series["n"] = np.arange(1.0, steps + 1).reshape(-1, 1, 1, 1)
    work = 4 * len(lines.step) * max(model.H.shape[-2:]) ** 3 * estimator.members.count
    is_quick = steps * work <= _MOST_DECIMAL_OPERATIONS
    sensors_pause = not model.R.diagonal(0, -2, -1).all()

    def number(values: Array) -> Array:
        if not is_quick:
            return values.astype(float)
        return np.asarray(np.frompyfunc(decimal.Decimal, 1, 1)(values), dtype=object)

    carried, probes = dict[object, Array](), dict[object, Array]()
    faults: list[tuple[str, str]] = []
    for n in range(steps + 1):
        given = {lines.given[k]: number(at(M, max(n, 1))[:, None]) for k, M in series.items()}
        given[lines.given["n"]] *= n > 0
        evaluation = PassOverLines(given | carried | probes, lines.sizes, number, sensors_pause)
        with decimal.localcontext(_DECIMALS):
            evaluation.run(lines.step if n else lines.start)
            last = lines.after if n else lines.carried
            carried = {lines.carried[name]: evaluation.values[last[name]] for name in last}
            evaluation.values |= carried
            estimate = evaluation.result(lines.estimate, "estimate")
            claim = None if lines.claimed is None else evaluation.result(lines.claimed, "claimed")
            if estimator.outputs is not None:
                scored = number(scored_entries(estimator))
                estimate = scored @ estimate
                claim = None if claim is None else scored @ claim @ scored.T
        output = join([*(carried[symbol] for symbol in data), estimate], -2).astype(float)
        claimed = None if claim is None else claim[:, 0].diagonal(0, 1, 2).astype(float)
        # A line without a value is a fault only once it reaches a result.
        faults = faults or [(f"at step {n}, {cause}", place) for place, cause in evaluation.faults]
        if faults and any(np.isnan(M).any() for M in (output, claimed) if M is not None):
            raise SymsldsError(faults[0][0], dotted(estimator.key, faults[0][1]))
        yield output, None if claimed is None else claimed[..., None]
        if not probes:
            sizes = [*(carried[symbol].shape[-2] for symbol in data), model.H.shape[-2]]
            units = number(_PROBE * np.eye(1 + sum(sizes), sum(sizes), -1))[None, ..., None]
            parts = np.split(units, np.cumsum(sizes[:-1], dtype=int), axis=-2)
            probes = dict(zip([*data, lines.given["y"]], parts, strict=True))


def _series(by_step: tuple[Array, ...]) -> Array:
    """(step, member, ...), with one step if it is constant."""
    series = np.array(np.broadcast_arrays(*by_step))
    return series[:1] if (series == series[:1]).all() else series
