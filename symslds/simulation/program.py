"""An experiment's step, traced into scalar operations for the model's own sizes.

They follow the model's pattern of zeros, ones and equal entries, but hold none of its other
numbers, so that code made from them serves again when a parameter changes.
"""

from collections import Counter
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from symslds.simulation.arrays import arrays_in, map_arrays
from symslds.simulation.experiment import Experiment, Record
from symslds.simulation.tracing import Trace, TracedValue, Value
from symslds.support.linalg import Array

# The runs that are stepped together. The work array has this many numbers for each of its rows.
LANES = 64


class StepCode(NamedTuple):
    """A step in the form that is compiled.

    `text` defines step(work, fixed, varying, tape), where `varying` is that step's row. The
    `rows` of `work` start with the `carried` entries of the flattened state, the draws, and the
    `outputs` rows of the record. `layout` is a record of slices into the last.
    """

    text: str
    fixed: Array
    varying: Array
    tape: Array
    rows: int
    carried: Array
    outputs: int
    layout: Record


class TracedStep(NamedTuple):
    """The terms that a step needs, in order, with the number of `uses` of each.

    `stores` gives the value for each row that it writes. `kernel` lacks only the code.
    """

    uses: dict[TracedValue, int]
    stores: dict[int, Value]
    kernel: StepCode


def flatten(state: Any, runs: int) -> Array:
    """Every entry of the arrays within `state`: (entries, runs)."""
    return np.concatenate(
        [np.broadcast_to(M, (*M.shape[:-1], runs)).reshape(-1, runs) for M in arrays_in(state)]
    )


def trace_step(experiment: Experiment) -> TracedStep:
    start = experiment.start(np.full((experiment.states, 1), np.nan), np.full((1, 1), np.nan))
    first = flatten(start, 1)[:, 0]
    # An entry that starts at 0 or 1 is taken to stay there, until a step shows that it does not.
    is_carried = (first != 0) & (first != 1)
    while True:
        trace, rows = Trace(), count()
        entries = [
            trace.term("work", next(rows)) if carried else value
            for value, carried in zip(first.tolist(), is_carried, strict=True)
        ]
        draws = [[trace.term("work", next(rows))] for _ in range(experiment.truth.normals + 2)]
        constants = _Constants(trace)
        now = map_arrays(constants.terms, experiment.series)
        state, record = experiment.step(_shaped_like(start, entries), now, np.array(draws))
        state = map_arrays(lambda M, like: np.broadcast_to(M, like.shape), state, start)
        following = flatten(state, 1)[:, 0]
        moved = ~is_carried & (following != first)
        if not moved.any():
            break
        is_carried |= moved

    outputs = flatten(record, 1)[:, 0]
    stores = dict(enumerate(following[is_carried])) | dict(zip(rows, outputs, strict=False))
    ends = iter(np.cumsum([len(M) for M in arrays_in(record)]).tolist())
    kernel = StepCode(
        text="",
        fixed=np.array(constants.fixed),
        varying=np.array(constants.varying).reshape(-1, experiment.steps).T.copy(),
        tape=np.zeros((0, 0), np.uint32),
        rows=max(stores) + 1,
        carried=np.flatnonzero(is_carried),
        outputs=len(outputs),
        layout=map_arrays(lambda M: slice((end := next(ends)) - len(M), end), record),
    )
    return TracedStep(_count_uses(trace, stores), stores, kernel)


def _shaped_like(nested: Any, entries: list[Value]) -> Any:
    left = iter(entries)
    return map_arrays(lambda M: np.fromiter(left, object, M.size).reshape(M.shape), nested)


class _Constants:
    """The model's numbers as inputs of a trace. Equal ones in one array are one input."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.fixed: list[Array] = []
        self.varying: list[Array] = []

    def terms(self, series: Array) -> Array:
        known: dict[float | bytes, Value] = {0.0: 0.0, 1.0: 1.0}
        columns = series.reshape(len(series), -1).T
        return _shaped_like(series[0], [self._term(values, known) for values in columns])

    def _term(self, values: Array, known: dict[float | bytes, Value]) -> Value:
        is_fixed = len(values) == 1 or (values == values[0]).all()
        key = float(values[0]) if is_fixed else values.tobytes()
        if key not in known:
            name, inputs = ("fixed", self.fixed) if is_fixed else ("varying", self.varying)
            known[key] = self.trace.term(name, len(inputs))
            inputs.append(values[0] if is_fixed else values)
        return known[key]


def _count_uses(trace: Trace, stores: dict[int, Value]) -> dict[TracedValue, int]:
    uses = Counter(value for value in stores.values() if isinstance(value, TracedValue))
    for term in reversed(trace.terms.values()):
        if term in uses:
            uses.update([value for value in term.arguments if isinstance(value, TracedValue)])
    return {term: uses[term] for term in trace.terms.values() if term in uses}
