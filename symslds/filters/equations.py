"""`equations`: any filter that is affine in the data, given as the lines of its loop."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

from symslds.filters.bank import Bank, read_bank
from symslds.filters.base import Filter
from symslds.filters.detection import read_detection
from symslds.filters.estimated import own_states, read_estimated
from symslds.filters.lines import read_lag, with_lines
from symslds.filters.members import read_member
from symslds.filters.switching import Switching
from symslds.model.keys import MODE_MATRICES
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.shaping import shaped
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, dotted, quoted


@dataclass(frozen=True, eq=False, repr=False)
class Equations(Filter):
    """A filter as the lines of its loop, from which its error is derived.

    The formulas are those of a claims file. They may use A, b, Q, H, d, R, M, x0, P0, the step n,
    the parameters and the `matrices`; the lines of `step` may also use the measurement y. Whatever
    depends on y must be affine in the data. The filter has k states.

    Parameters
    ----------
    start : mapping from names to formulas
        What is carried from step to step, with its value at step 0.
    step : str
        Lines `NAME = FORMULA`, which run in order at each step.
    estimate : str
        The estimate (k,), as an affine formula of what is carried.
    claimed : str, optional
        The covariance (k, k) that the filter claims for its error.
    matrices : mapping from names to matrices, optional
        Constants for the formulas. A flat list is a column.
    lag : int, optional
        The estimate at step n is of the state at step n - lag.
    detection, bank : optional
        As for `Switching`. Each member runs its own copy of the lines that do not depend on the
        data; the others are run once, with the detected member's values.
    mode, A, b, G, Q, H, d, R, M, tracks, states, time, x0, P0, weights : optional
        As for `Kalman`.
    """

    kind = "equations"
    start: Any = None
    step: Any = None
    estimate: Any = None
    claimed: Any = None
    _: KW_ONLY
    mode: str | int | None = None
    states: Any = None
    time: str | None = None
    A: Any = None
    b: Any = None
    G: Any = None
    Q: Any = None
    H: Any = None
    d: Any = None
    R: Any = None
    M: Any = None
    tracks: Any = None
    matrices: Any = None
    lag: int | None = None
    detection: Any = None
    bank: Bank | None = None

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        return Switching._traits if self._switches else Traits()

    @property
    def _switches(self) -> bool:
        return self.detection is not None or self.bank is not None

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        resolved = self._with_bank(model, key) if self._switches else self._with_model(model, key)
        matrices = {
            name: shaped(value, dotted(key, "matrices", name), "column", (None, None))
            for name, value in _table(self.matrices or {}, dotted(key, "matrices")).items()
        }
        start = _table(self.start, dotted(key, "start"))
        return with_lines(
            replace(resolved, lag=read_lag(self.lag, resolved)),
            {name: _formula(value, dotted(key, "start", name)) for name, value in start.items()},
            _formula(self.step, dotted(key, "step")),
            _formula(self.estimate, dotted(key, "estimate")),
            None if self.claimed is None else _formula(self.claimed, dotted(key, "claimed")),
            matrices,
            tuple(model.parameters),
        )

    def _with_model(self, model: SLDS, key: str) -> ResolvedFilter:
        estimated = read_estimated(model, self.tracks, own_states(model, self.states, key), key)
        member = read_member(model, vars(self) | {"gain": None}, "", key, estimated)
        return self._with_members(model, key, [member], estimated)

    def _with_bank(self, model: SLDS, key: str) -> ResolvedFilter:
        for name in ("mode", "time", "tracks", *MODE_MATRICES):
            if getattr(self, name) is not None:
                problem = "with `detection` this belongs to the members of `bank`"
                raise SymsldsError(problem, dotted(key, name))
        members, estimated = read_bank(model, self.bank, key, None, self.states)
        for member in (member for member in members if member.gain != "recursive"):
            problem = "the lines make the gain; put a fixed one in `matrices`"
            raise SymsldsError(problem, dotted(key, "bank", member.name, "gain"))
        detection = read_detection(model, self.detection, members, dotted(key, "detection"))
        return self._with_members(model, key, members, estimated, detection=detection)


def _table(value: Any, key: str) -> Mapping[str, Any]:
    if not (isinstance(value, Mapping) and all(isinstance(name, str) for name in value)):
        got = "missing" if value is None else f"got {quoted(value)}"
        raise SymsldsError(f"expected a table of names and their values; {got}", key)
    return value


def _formula(value: Any, key: str) -> str:
    if isinstance(value, Real) and not isinstance(value, bool):
        return str(value)
    if not (isinstance(value, str) and value.strip()):
        problem = "missing" if value is None else f"expected a formula as text, got {quoted(value)}"
        raise SymsldsError(problem, key)
    return value
