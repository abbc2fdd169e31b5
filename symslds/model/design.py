"""A filter resolved against a system: every default filled in and every shape checked."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from symslds.model import filters
from symslds.model.arrays import Entries, read_entry
from symslds.model.bank import Member, read_bank, read_member, read_tracks, true_modes
from symslds.model.detection import read_detection
from symslds.model.matrix import Matrix, constant, settled, shaped
from symslds.model.system import SLDS, read_prior, read_transition
from symslds.model.text.expression import combine
from symslds.support.errors import SymsldsError, dotted, quoted


@dataclass(frozen=True, eq=False)
class ResolvedFilter:
    """What the mathematics needs to know of a filter.

    An `average` filter lists the true modes as its members, to be averaged. `detection` is None
    where nothing is picked at random. `transition` and `prior` are a multiple-model filter's
    own, if it sets them; `stands_for` gives each member's true mode.
    """

    kind: str
    key: str
    members: list[Member]
    stands_for: list[int | None]
    tracks: Matrix
    x0: Matrix
    P0: Matrix
    weights: Matrix
    detection: Matrix | None = None
    transition: Matrix | None = None
    prior: Matrix | None = None

    @property
    def path_gain(self) -> bool:
        return any(member.gain == "path" for member in self.members)

    @property
    def has_recursion(self) -> bool:
        """Whether the finite recursion over the current mode is exact for it."""
        return self.kind in ("kalman", "average", "switching") and not self.path_gain

    @property
    def full_state(self) -> bool:
        return _is_identity(self.tracks)

    def matrices(self) -> Iterator[Matrix]:
        for member in self.members:
            yield from member.model
        gains = (member.gain for member in self.members)
        others = (self.tracks, self.x0, self.P0, self.weights, self.detection)
        yield from (
            m for m in (*gains, *others, self.transition, self.prior) if isinstance(m, Matrix)
        )


def design(model: SLDS, spec: filters.Filter, key: str = "") -> ResolvedFilter:
    """`key` is the filter's place, for error messages."""
    if not isinstance(model, SLDS):
        raise SymsldsError(f"expected an SLDS, got {quoted(model)}", "model")
    if not isinstance(spec, filters.Filter):
        raise SymsldsError(f"expected a filter such as Kalman(...), got {quoted(spec)}", key)
    gain = "path" if spec.kind == "known-mode" else getattr(spec, "gain", None)
    if isinstance(spec, filters.Kalman):
        members = [read_member(model, spec, "", key, (None, ""))]
        tracks = read_tracks(model, spec.tracks, dotted(key, "tracks"))
    else:
        members, tracks = read_bank(model, getattr(spec, "bank", None), key, gain)
    found = ResolvedFilter(
        spec.kind,
        key,
        _checked_gains(spec, members, key),
        true_modes(model, members),
        tracks,
        *_start(model, spec, tracks, key),
    )
    if spec.kind in ("switching", "known-mode"):
        rates = getattr(spec, "detection", 1)
        detection = read_detection(model, rates, members, dotted(key, "detection"))
        return replace(found, detection=detection)
    if isinstance(spec, filters.MultipleModel):
        return _with_chain(found, spec)
    return found


def _checked_gains(spec: filters.Filter, members: list[Member], key: str) -> list[Member]:
    rules = {member.gain for member in members}
    if isinstance(spec, filters.MultipleModel) and rules != {"recursive"}:
        raise SymsldsError(f"{spec.kind} computes its own gains; remove them", dotted(key, "bank"))
    if {"path", "recursive"} <= rules:
        problem = "'path' shares one covariance, so no member can have a 'recursive' gain too"
        raise SymsldsError(problem, dotted(key, "gain"))
    for member in members:
        if member.gain == "steady" and any(getattr(member.model, name).varies for name in "AQHR"):
            problem = "a model that varies with the step has no 'steady' gain; use 'recursive'"
            raise SymsldsError(problem, dotted(key, "gain"))
    if spec.kind in ("kalman", "average") and "path" in rules:
        return [replace(member, gain="recursive") for member in members]
    return members


def _with_chain(found: ResolvedFilter, spec: filters.MultipleModel) -> ResolvedFilter:
    count, key = len(found.members), found.key
    prior = read_prior(spec.prior, dotted(key, "prior"), count)
    distinct = None not in found.stands_for and len(set(found.stands_for)) == count
    if spec.transition is None and distinct:
        return replace(found, prior=prior)
    transition = read_transition(spec.transition, dotted(key, "transition"), count)
    return replace(found, transition=transition, prior=prior)


def _start(model: SLDS, spec: filters.Filter, T: Matrix, key: str) -> tuple[Matrix, Matrix, Matrix]:
    """The filter's x0, P0 and weights: its own, or the truth's through `tracks`."""
    truth, k = model._truth, T.shape[0]
    why = f"the filter has {k} state(s)"
    x0, P0, weights = truth.x0, truth.P0, truth.weights
    if not _is_identity(T):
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
    elif not _is_identity(T):
        weights = _tracked_weights(weights, T, dotted(key, "weights"))
    return x0, P0, weights


def _tracked_weights(weights: Matrix, T: Matrix, key: str) -> Matrix:
    rows = T.full()[0]
    if (weights.entries == 1).all():
        return replace(weights, entries=np.ones((1, len(rows), 1)))
    if all(np.count_nonzero(row) == 1 and (row == 1).any() for row in rows):
        return replace(weights, entries=weights.entries[:, (rows == 1).argmax(axis=1)])
    raise SymsldsError("missing; `tracks` mixes states, so the model's weights do not apply", key)


def _is_identity(matrix: Matrix) -> bool:
    return matrix.diagonal and bool((matrix.entries == 1).all())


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
