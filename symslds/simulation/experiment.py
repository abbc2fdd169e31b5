"""One step of a whole simulation: sample the system, run each filter, and take its error."""

from typing import Any, NamedTuple

import numpy as np

from symslds.model.numeric import NumericFilter, NumericSystem
from symslds.simulation.arrays import index_of, join, map_arrays, product, times
from symslds.simulation.chain import ModeChain
from symslds.simulation.factors import Factors
from symslds.simulation.path_gain import Estimate, PathGainFilter
from symslds.simulation.running import FilterOutput, RunningFilter
from symslds.simulation.truth import Truth
from symslds.support.linalg import Array


class RunErrors(NamedTuple):
    """A filter's error in each run, and what goes with it. Each is (rows, runs).

    `cell` is J times the true mode plus the member picked. With the known-mode filter beside
    it, `gap` is that one's estimate less its own, and `known` that one's variances.
    `claimed` and `member_gaps` are those of its output, as is the `innovation` of a smoother.
    `normalised` is the NIS above the NEES, if they are measured.
    """

    error: Array
    claimed: Array | None
    cell: Array | None
    gap: Array | None
    known: Array | None
    member_gaps: Array | None
    innovation: Array | None
    normalised: Array | None


class Record(NamedTuple):
    """What a step leaves to be tallied. Each array is (rows, runs).

    `squared` has a row for each filter: its weighted squared error. `expected` is the mean of that
    given the measurements and the modes, and `known_covariance` the known-mode filter's P.
    """

    x: Array
    y: Array
    filters: tuple[RunErrors, ...]
    squared: Array
    expected: Array | None
    known_covariance: Array | None


class _Scoring(NamedTuple):
    tracks: Array | None
    weights: Array


class _Parts(NamedTuple):
    """The state, or the series, of each part. `past` is x_{n-1}, x_{n-2} and so on."""

    truth: Any
    filters: tuple[Any, ...]
    known_mode: Any
    scoring: Any = None
    past: tuple[Array, ...] = ()


class Experiment:
    """The system and the filters. With `known_mode`, that filter runs beside them.

    `full` asks for whole covariances, and not only variances.
    """

    def __init__(
        self,
        system: NumericSystem,
        chain: ModeChain,
        estimators: list[NumericFilter],
        filters: list[RunningFilter],
        known_mode: PathGainFilter | None = None,
        full: bool = False,
    ) -> None:
        self.steps, self.modes, self.full = system.steps, len(chain.prior), full
        self.truth, self.filters, self.known_mode = Truth(system, chain), filters, known_mode
        self.estimators = estimators
        # Where each filter's states are in its error, before any outputs.
        self.own_states = [
            slice(None if e.outputs is None else -len(e.outputs)) for e in estimators
        ]
        self.states, self.sensors = len(system.x0), self.truth.normals - len(system.x0)
        scoring = tuple(_Scoring(e.tracks, e.weights[None]) for e in estimators)
        self.series = _Parts(
            self.truth.series,
            tuple(running.series for running in filters),
            known_mode and known_mode.series,
            map_arrays(lambda M: M[None, ..., None], scoring),
        )
        self.parts: list[Truth | RunningFilter] = [
            self.truth,
            *filters,
            *filter(None, [known_mode]),
        ]
        self.numbers = max(part.numbers for part in self.parts)
        self.operations = sum(part.operations for part in self.parts)

    def start(self, normals: Array, jitter: Array) -> _Parts:
        """The state before the first step. Only the truth's arrays differ from run to run."""
        truth = self.truth.start(normals, jitter)
        return _Parts(
            truth,
            tuple(running.start for running in self.filters),
            self.known_mode and self.known_mode.start,
            past=(truth.x,) * max(running.lag for running in self.filters),
        )

    def first_record(self, state: _Parts) -> Record:
        """The record of step 0, where nothing has been measured or picked."""
        outputs = [
            running.first or FilterOutput(e.x0, e.P0.diagonal()[:, None])
            for running, e in zip(self.filters, self.estimators, strict=True)
        ]
        scoring = map_arrays(lambda series: series[0], self.series.scoring)
        y = np.zeros((self.sensors, 1))
        return self._record(
            (state.truth.x, *state.past), y, None, outputs, state.known_mode, scoring
        )

    def step(self, state: _Parts, now: _Parts, draws: Array) -> tuple[_Parts, Record]:
        truth, sample = self.truth.step(state.truth, now.truth, draws)
        stepped = [
            running.step(own, its_series, sample)
            for running, own, its_series in zip(
                self.filters, state.filters, now.filters, strict=True
            )
        ]
        known = None
        if self.known_mode:
            known, _ = self.known_mode.step(state.known_mode, now.known_mode, sample)
        states, outputs = zip(*stepped, strict=True)
        mode = index_of(sample.mode)
        xs = (sample.x, state.truth.x, *state.past)[: len(state.past) + 1]
        record = self._record(xs, sample.y, mode, list(outputs), known, now.scoring)
        return _Parts(truth, states, known, past=xs[1:]), record

    def _record(
        self,
        xs: tuple[Array, ...],
        y: Array,
        mode: Array | None,
        outputs: list[FilterOutput],
        known: Estimate | None,
        scorings: tuple[_Scoring, ...],
    ) -> Record:
        filters, squared, expected = [], [], []
        if known:  # it may carry past states, for late sensors
            known = Estimate(known.x[: self.states], known.P._replace(L=known.P.L[: self.states]))
        for f, (output, scoring) in enumerate(zip(outputs, scorings, strict=True)):
            T, weights, x = scoring.tracks, scoring.weights, xs[self.filters[f].lag]
            error = (x if T is None else times(T, x)) - output.estimate
            squared.append(times(weights, error * error))
            cell = gap = variances = None
            if output.pick is not None and mode is not None:
                cell = mode * self.estimators[f].members.count + output.pick
            if known and (self.filters[f].lag or self.filters[f].backward):
                # The known-mode filter says nothing of a past state, so the plain error stands in.
                gap = error
                expected.append(squared[-1])
            elif known:
                gap = (known.x if T is None else times(T, known.x)) - output.estimate
                P = known.P if T is None else Factors(product(T, known.P.L), known.P.D)
                variances = P.variances()
                expected.append(times(weights, variances + gap * gap))
            r, normalised = output.innovation, None
            if self.estimators[f].checks_consistency and output.S and output.P and r is not None:
                nees = output.P.normalised_square(error[self.own_states[f]])
                normalised = join([output.S.normalised_square(r), nees], -2)
            own = output.member_gaps, r if self.filters[f].backward else None, normalised
            filters.append(RunErrors(error, output.claimed, cell, gap, variances, *own))
        covariance = None
        if known and self.full:
            covariance = known.P.covariance().reshape(self.states**2, -1)
        return Record(
            x=xs[0],
            y=y,
            filters=tuple(filters),
            squared=join(squared, -2),
            expected=join(expected, -2) if known else None,
            known_covariance=covariance,
        )
