"""What every kind of filter has: a start, weights, and a way to be resolved against a system."""

from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from symslds.model.arrays import Entries, read_entry
from symslds.model.matrix import Matrix, constant, settled, shaped
from symslds.model.resolved_filter import Member, ResolvedFilter, Traits
from symslds.model.system import SLDS
from symslds.model.text.expression import combine
from symslds.support.errors import SymsldsError, dotted, quoted


@dataclass(frozen=True, kw_only=True, eq=False)
class Filter:
    """A filter as written. Any kind may set its own start `x0`, `P0` and its error's `weights`.

    A kind is a subclass. Its fields are its keys, in files and in Python.
    """

    kind: ClassVar[str]
    _traits: ClassVar[Traits] = Traits()
    x0: Any = None
    P0: Any = None
    weights: Any = None

    def __repr__(self) -> str:
        given = ", ".join(f"{k}={v!r}" for k, v in vars(self).items() if v is not None)
        return f"{type(self).__name__}({given})"

    def _keys(self) -> list[str]:
        """The keys of its table in a model file, besides `kind`."""
        return [field.name for field in fields(self)]

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        raise NotImplementedError

    def _with_members(
        self, model: SLDS, key: str, members: list[Member], tracks: Matrix, **more: Any
    ) -> ResolvedFilter:
        """The part of resolving that all kinds share. `more` sets other fields of the result."""
        start = _start(model, self, tracks, key)
        stands_for = true_modes(model, members)
        return ResolvedFilter(
            self.kind, self._traits, key, members, stands_for, tracks, **start, **more
        )


def resolve(model: SLDS, written: Filter, key: str = "") -> ResolvedFilter:
    """`key` is the filter's place, for error messages."""
    if not isinstance(model, SLDS):
        raise SymsldsError(f"expected an SLDS, got {quoted(model)}", "model")
    if not isinstance(written, Filter):
        raise SymsldsError(f"expected a filter such as Kalman(...), got {quoted(written)}", key)
    return written._resolve(model, key)


def true_modes(model: SLDS, members: list[Member]) -> list[int | None]:
    """The index of each member's mode. A full bank that names no mode is taken in order."""
    if len(members) == len(model.modes) and not any(member.mode for member in members):
        return list(range(len(members)))
    return [model.modes.index(member.mode) if member.mode else None for member in members]


def _start(model: SLDS, spec: Filter, T: Matrix, key: str) -> dict[str, Any]:
    """The filter's x0, P0 and weights: its own, or the truth's through `tracks`."""
    truth, k = model._truth, T.shape[0]
    why = f"the filter has {k} state(s)"
    x0, P0, weights = truth.x0, truth.P0, truth.weights
    if not T.is_identity:
        rows = T.full()[0]
        x0 = settled(replace(x0, entries=_product(rows, x0.full()[0])[None], diagonal=False))
        spread = _product(_product(rows, P0.full()[0]), rows.T)
        P0 = settled(replace(P0, entries=spread[None], diagonal=False))
    if spec.x0 is not None:
        x0 = constant(shaped(spec.x0, dotted(key, "x0"), "vector", (k, 1), why=why))
    if spec.P0 is not None:
        P0 = constant(shaped(spec.P0, dotted(key, "P0"), "square", (k, k), "covariance", why))
    if spec.weights is not None:
        place = dotted(key, "weights")
        weights = constant(shaped(spec.weights, place, "vector", (k, 1), "weights", why))
    elif not T.is_identity:
        weights = _tracked_weights(weights, T, dotted(key, "weights"))
    return {"x0": x0, "P0": P0, "weights": weights}


def _tracked_weights(weights: Matrix, T: Matrix, key: str) -> Matrix:
    rows = T.full()[0]
    if (weights.entries == 1).all():
        return replace(weights, entries=np.ones((1, len(rows), 1)))
    if all(np.count_nonzero(row) == 1 and (row == 1).any() for row in rows):
        return replace(weights, entries=weights.entries[:, (rows == 1).argmax(axis=1)])
    raise SymsldsError("missing; `tracks` mixes states, so the model's weights do not apply", key)


def _product(left: Entries, right: Entries) -> Entries:
    """A matrix product that keeps formulas, and decimals exact while that is cheap."""
    if object not in (left.dtype, right.dtype) and np.count_nonzero(left) * right.shape[1] > 10**4:
        return left @ right
    result = np.full((len(left), right.shape[1]), 0.0, dtype=object)
    for i, j in np.ndindex(result.shape):
        pairs = [(a, b) for a, b in zip(left[i], right[:, j], strict=True) if a != 0 and b != 0]
        terms = [b if a == 1 else a if b == 1 else combine("*", a, b) for a, b in pairs]
        if terms:
            result[i, j] = read_entry(reduce(lambda a, b: combine("+", a, b), terms))
    return result
