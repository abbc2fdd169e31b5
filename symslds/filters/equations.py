"""`equations`: any filter that is affine in the data, given as the lines of its loop."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from symslds.filters.bank import Bank, read_bank
from symslds.filters.base import OneModelFilter
from symslds.filters.detection import read_detection
from symslds.filters.estimated import own_states, read_estimated
from symslds.filters.kalman import read_lag
from symslds.filters.lines import with_lines
from symslds.filters.members import read_member
from symslds.filters.switching import Switching
from symslds.model.arrays import Given, is_sequence, read, read_array
from symslds.model.keys import MODE_MATRICES
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.shaping import shaped
from symslds.model.system import SLDS
from symslds.model.text.expression import exact
from symslds.support.errors import SymsldsError, at_key, dotted, quoted


@dataclass(frozen=True, eq=False, repr=False)
class Equations(OneModelFilter):
    """A filter as the lines of its loop, from which its error is derived.

    The formulas are those of a claims file. They may use A, b, Q, H, d, R, M, x0, P0, the step n,
    the parameters and the `matrices`; the lines of `step` may also use the measurement y. Whatever
    depends on y must be affine in the data. The filter has k states.

    A formula is text, numbers, or a SymPy expression such as those of `symslds.algebra`, whose
    symbols stand for whatever has their names.

    Parameters
    ----------
    start : mapping from names to formulas
        What is carried from step to step, with its value at step 0.
    step : str or sequence
        Lines `NAME = FORMULA`, which run in order at each step: one text, or a list of lines or of
        (name, formula) pairs.
    estimate : formula
        The estimate (k,), as an affine formula of what is carried.
    claimed : formula, optional
        The covariance (k, k) that the filter claims for its error.
    matrices : mapping from names to matrices, optional
        Constants for the formulas. A flat list is a column.
    lag : int, optional
        The estimate at step n is of the state at step n - lag.
    detection, bank : optional
        As for `Switching`. Each member runs its own copy of the lines that do not depend on the
        data; the others are run once, with the detected member's values.
    mode, A, B, b, G, Q, H, D, d, R, M, u, tracks, states, time, dt, x0, P0, weights : optional
        As for `Kalman`. In the formulas, b and d include B u and D u.
    sensors, delay : None
        The lines get every reading as it comes, and say themselves what is done with it.
    """

    kind = "equations"
    start: Any = None
    step: Any = None
    estimate: Any = None
    claimed: Any = None
    _: KW_ONLY
    mode: str | int | None = None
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
        for name in (name for name in ("sensors", "delay") if getattr(self, name) is not None):
            problem = "the lines get all of y as it comes, so they must allow for this themselves"
            raise SymsldsError(problem, dotted(key, name))
        resolved = self._with_bank(model, key) if self._switches else self._with_model(model, key)
        texts = self._texts(key)
        matrices = {
            name: shaped(given, dotted(key, "matrices", name), "column", (None, None))
            for name, given in texts.get("matrices", {}).items()
        }
        return with_lines(
            replace(resolved, lag=read_lag(self.lag, resolved), delay=()),
            start=texts["start"],
            step=texts["step"],
            estimate=texts["estimate"],
            claimed=texts.get("claimed"),
            matrices=matrices,
            parameters=tuple(model.parameters),
        )

    def _written(self) -> dict[str, Any]:
        return super()._written() | self._texts("")

    def _texts(self, key: str) -> dict[str, Any]:
        """The keys that hold formulas, each as text, and the `matrices` as read."""
        start = _table(self.start, dotted(key, "start"))
        texts: dict[str, Any] = {
            "start": {name: _formula(start[name], dotted(key, "start", name)) for name in start},
            "step": _lines(self.step, dotted(key, "step")),
            "estimate": _formula(self.estimate, dotted(key, "estimate")),
        }
        if self.claimed is not None:
            texts["claimed"] = _formula(self.claimed, dotted(key, "claimed"))
        if self.matrices is not None:
            matrices = _table(self.matrices, place := dotted(key, "matrices"))
            texts["matrices"] = {
                name: _matrix(matrices[name], dotted(place, name)) for name in matrices
            }
        return texts

    def _with_model(self, model: SLDS, key: str) -> ResolvedFilter:
        estimated = read_estimated(model, self.tracks, own_states(model, self.states, key), key)
        member = read_member(model, vars(self) | {"gain": None}, key, estimated)
        return self._with_members(model, key, [member], estimated)

    def _with_bank(self, model: SLDS, key: str) -> ResolvedFilter:
        for name in ("mode", "time", "tracks", *MODE_MATRICES):
            if name != "dt" and getattr(self, name) is not None:
                problem = "with `detection` this belongs to the members of `bank`"
                raise SymsldsError(problem, dotted(key, name))
        members, estimated = read_bank(model, vars(self), key)
        for member in (member for member in members if member.gain != "recursive"):
            problem = "the lines make the gain; put a fixed one in `matrices`"
            raise SymsldsError(problem, dotted(key, "bank", member.name, "gain"))
        detection = read_detection(model, self.detection, members, dotted(key, "detection"))
        return self._with_members(model, key, members, estimated, detection=detection)


def _name(value: Any, key: str) -> str:
    name = getattr(value, "name", value)
    if not isinstance(name, str):
        raise SymsldsError(f"expected a name or a symbol, got {quoted(value)}", key)
    return name.strip()


def _table(value: Any, key: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        got = "missing" if value is None else f"got {quoted(value)}"
        raise SymsldsError(f"expected a table of names and their values; {got}", key)
    return {_name(name, key): item for name, item in value.items()}


def _matrix(value: Any, key: str) -> Given:
    """As in MATLAB, and in the lines themselves, the text "[1 0]" is a row."""
    with at_key(key):
        given = read(value)
    is_row = isinstance(value, str) and given.arrays[0].ndim == 1
    return Given((given.arrays[0][None, :],)) if is_row else given


def _lines(value: Any, key: str) -> str:
    if isinstance(value, Mapping):
        value = list(value.items())
    if not is_sequence(value) or len(value) == 0:
        if not isinstance(value, str):
            got = "missing" if value is None else f"got {quoted(value)}"
            raise SymsldsError(f"expected lines NAME = FORMULA; {got}", key)
        return value
    lines = []
    for number, line in enumerate(value, start=1):
        place = f"{key}, line {number}"
        if getattr(line, "is_Equality", False):
            line = line.args
        if is_sequence(line) and len(line) == 2:
            line = f"{_name(line[0], place)} = {_formula(line[1], place)}"
        if not isinstance(line, str):
            raise SymsldsError(
                f"expected text or a (name, formula) pair, got {quoted(line)}", place
            )
        lines.append(line)
    return "\n".join(lines)


def _formula(value: Any, key: str) -> str:
    if value is None or (isinstance(value, str) and not value.strip()):
        raise SymsldsError("missing", key)
    if isinstance(value, str):
        return value
    if hasattr(value, "free_symbols"):
        from symslds.derivation.lines.reading import as_text  # imports SymPy

        return as_text(value)
    with at_key(key):
        array = read_array(value)
    if array.ndim > 2:
        raise SymsldsError("expected a formula or one matrix", key)
    rows = (", ".join(str(exact(entry)) for entry in np.ravel(row)) for row in np.atleast_1d(array))
    return f"[{'; '.join(rows)}]" if array.ndim else next(rows)
